import { chown } from "../../sys/files/attributes.ts";
import { asOwner, CAPABILITY, hasCapability, type Owner, self, setUmask } from "../../sys/process/identity.ts";
import type { Options } from "../options/options.ts";
import type { Node } from "./node.ts";
import type { Caller } from "./requests.ts";
import type { Tree } from "./tree.ts";

/** Gives the store's files their owners and modes. */
export class Owners {
  readonly server: Owner = self();
  /** The server may not give files away, so owners are only recorded. */
  readonly areRecorded: boolean;
  readonly #tree: Tree;
  readonly #options: Options;
  #umask = 0;

  constructor(tree: Tree, options: Options) {
    this.#tree = tree;
    this.#options = options;
    this.areRecorded = options.backing === undefined && !hasCapability(CAPABILITY.CHOWN);
  }

  /** Runs `create` so that the file it makes belongs to `owner`. The store applies the umask, or a default ACL. */
  creatingAs<T>(owner: Caller, create: () => T): T {
    if (owner.umask !== this.#umask) setUmask(this.#umask = owner.umask);
    const isServer = owner.uid === this.server.uid && owner.gid === this.server.gid;
    return isServer || this.areRecorded ? create() : asOwner(owner, create);
  }

  /** An id of -1 stays as it is. */
  setOwner(node: Node, { uid, gid }: Owner): void {
    if (!this.areRecorded) return this.#tree.holding(node, (fd) => chown(fd, uid, gid));
    node.owner = { uid: uid < 0 ? node.owner.uid : uid, gid: gid < 0 ? node.owner.gid : gid };
  }

  /** The mode that `file_mode` keeps a node at. */
  fixedModeOf(node: Node): number | undefined {
    return node.hasFixedMode ? this.#options.file_mode : undefined;
  }
}
