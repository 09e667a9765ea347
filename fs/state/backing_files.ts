import { attempt, SystemError } from "../../sys/base/errno.ts";
import { asPermitted } from "../../sys/files/attributes.ts";
import { close, fdPath, isSoleReference, open, withFd } from "../../sys/files/io.ts";
import { fstat } from "../../sys/files/stat.ts";
import { asOwner, descriptorLimit } from "../../sys/process/identity.ts";
import { O, S } from "../../sys/runtime/constants.ts";
import type { Node } from "./node.ts";
import { mostOpenDirectories } from "./open_directories.ts";
import type { Tree } from "./tree.ts";

/** Descriptors kept for the runtime, and for the work of one request. */
const RESERVED = 128;

/** The most access that can be had to the file behind an O_PATH descriptor. */
function reopen(path: number): number {
  const as = (flags: number) => () => asPermitted(path, () => open(fdPath(path), flags | O.NONBLOCK));
  return attempt(as(O.RDWR)) ?? attempt(as(O.RDONLY)) ?? as(O.WRONLY)();
}

/** Keeps regular files of the store open while programs have them open, as far as the descriptor limit allows. */
export class BackingFiles {
  readonly #tree: Tree;
  readonly #foreign: boolean;
  readonly #limit = Math.max(8, descriptorLimit() - RESERVED - mostOpenDirectories());
  /** Oldest first. */
  readonly #open = new Set<Node>();
  readonly #recent: Node[] = [];

  constructor(tree: Tree, foreign: boolean) {
    this.#tree = tree;
    this.#foreign = foreign;
  }

  /** Good until the end of the request. */
  of(node: Node): number {
    if (node.type !== S.IFREG) throw new SystemError(node.children ? "EISDIR" : "EINVAL");
    if (node.fd < 0) this.keep(node, this.#openByName(node));
    return node.fd;
  }

  #openByName(node: Node): number {
    const tree = this.#tree;
    return tree.throughName(node, (directory, name) => {
      // A name in a backing directory may by now be a device, which must not be opened to find that out.
      const fd = this.#foreign ? undefined : attempt(() => tree.openChecked(directory, name, node, O.RDWR));
      const path = fd === undefined ? tree.openChecked(directory, name, node, O.PATH) : undefined;
      return path === undefined ? fd : withFd(path, reopen);
    });
  }

  keep(node: Node, fd: number): void {
    if (this.#open.size >= this.#limit) this.close(this.#open.values().next().value!);
    node.fd = fd;
    this.#open.add(node);
    this.#recent.push(node);
  }

  close(node: Node): void {
    if (!this.#open.delete(node)) return;
    close(node.fd);
    node.fd = -1;
  }

  /** Closes what was opened for one request only. */
  settle(): void {
    for (let node; (node = this.#recent.pop());) if (node.opens === 0) this.close(node);
  }

  /** Whether some process may have the backing file itself open or mapped. In doubt, it may. */
  isReferenced(node: Node): boolean {
    if (node.type !== S.IFREG || !(node.exposed || this.#foreign)) return false;
    const isSole = () => {
      const fd = this.of(node);
      // A container's root lacks CAP_LEASE, but may act as the file's owner.
      return attempt(() => isSoleReference(fd), "EACCES") ?? asOwner(fstat(fd), () => isSoleReference(fd));
    };
    return attempt(isSole) !== true;
  }
}
