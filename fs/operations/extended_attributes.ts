/** Extended attributes and ACLs. They are the backing file's own, and the kernel has checked the permissions. */
import { isOwnAttribute } from "../../shm/store/metadata.ts";
import { hasCode, SystemError } from "../../sys/base/errno.ts";
import { asPermitted, chmod, getAttribute, listAttributes, setAttribute } from "../../sys/files/attributes.ts";
import { S } from "../../sys/runtime/constants.ts";
import { costOf } from "../state/attribute_costs.ts";
import type { Node } from "../state/node.ts";
import type { Caller, ExtendedAttributeChange } from "../state/requests.ts";
import type { Space } from "../state/space.ts";
import type { Volume } from "../state/volume.ts";

type Needs = Pick<Volume, "kernel" | "owners" | "session" | "store" | "tree" | "usage">;

const ACL_PREFIX = "system.posix_acl_";
/** What the kernel asks for by itself, for a permission check or a resize. */
const ROUTINE = [`${ACL_PREFIX}access`, "security.capability"];

export class ExtendedAttributes {
  readonly #volume: Needs;
  readonly #space: Space;
  readonly #everSet: number;

  constructor(volume: Needs, space: Space) {
    this.#volume = volume;
    this.#space = space;
    this.#everSet = volume.session.record("attributes").everSet;
  }

  #on<T>(node: Node, action: (fd: number) => T): T {
    return this.#volume.tree.holding(node, (fd) => asPermitted(fd, () => action(fd)));
  }

  get mayExist(): boolean {
    return this.#volume.store === "backing" || this.#volume.session.get(this.#everSet) === 1;
  }

  /** The bytes are good until the next call. */
  get(node: Node, name: string): Uint8Array | undefined {
    if (!this.mayExist && ROUTINE.includes(name)) return undefined;
    if (isOwnAttribute(name) || node.isRemovedDirectory) return undefined;
    try {
      return this.#on(node, (fd) => getAttribute(fd, name));
    } catch (error) {
      // Otherwise every permission check would fail on a backing filesystem without ACLs.
      if (hasCode(error, "ENOTSUP") && (name.startsWith(ACL_PREFIX) || ROUTINE.includes(name))) return undefined;
      throw error;
    }
  }

  list(node: Node, caller: Caller): string[] {
    const isShown = (name: string) => !isOwnAttribute(name) && (caller.uid === 0 || !name.startsWith("trusted."));
    return node.isRemovedDirectory ? [] : this.#on(node, listAttributes).filter(isShown);
  }

  change(node: Node, { name, value, flags, dropsSetGid }: ExtendedAttributeChange, caller: Caller): void {
    const volume = this.#volume;
    if (isOwnAttribute(name)) throw new SystemError("EPERM", "that attribute is mmapfs's own");
    const isAcl = name.startsWith(ACL_PREFIX);
    if (isAcl && value && !volume.kernel.enforcesAcls) {
      throw new SystemError("ENOTSUP", "this mount was made without ACLs; mount it again");
    }
    // As on tmpfs an ACL is free, but a quota counts everything.
    const growth = isAcl && node.tenant === 0 ? 0 : costOf(name, value) - costOf(name, this.get(node, name));
    this.#space.claimAttributes(node, growth, caller);
    volume.session.cells[this.#everSet] = 1;
    try {
      this.#on(node, (fd) => setAttribute(fd, name, value, flags));
    } catch (error) {
      if (!caller.replayed || !hasCode(error, value ? "EEXIST" : "ENODATA")) throw error;
    }
    volume.usage.chargeAttributes(node, Math.max(0, node.attributeBytes + growth));
    const { mode } = volume.tree.stat(node);
    // An access ACL sets the mode too.
    const wanted = volume.owners.fixedModeOf(node) ?? mode & S.PERMISSIONS & ~(dropsSetGid ? S.ISGID : 0);
    if (name === ROUTINE[0] && wanted !== (mode & S.PERMISSIONS)) volume.tree.holding(node, (fd) => chmod(fd, wanted));
  }
}
