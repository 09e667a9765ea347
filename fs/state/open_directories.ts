import { close } from "../../sys/files/io.ts";
import { descriptorLimit } from "../../sys/process/identity.ts";
import type { Node } from "./node.ts";

/** How many of the server's descriptors go to directories. */
export const mostOpenDirectories = (): number => Math.min(4096, descriptorLimit() >> 4);

/**
 * Descriptors of the directories that were used last, so that a call costs the same at any depth. A descriptor follows
 * its directory through any rename, so none can go out of date.
 */
export class OpenDirectories {
  readonly #limit = mostOpenDirectories();
  /** The least recently used first. */
  readonly #fds = new Map<Node, number>();
  #latest: Node | undefined;
  #users = 0;

  /** Good until `use` returns. */
  find(directory: Node): number | undefined {
    const fd = this.#fds.get(directory);
    if (fd !== undefined && directory !== this.#latest) this.keep(directory, fd);
    return fd;
  }

  keep(directory: Node, fd: number): void {
    this.#fds.delete(directory);
    this.#fds.set(this.#latest = directory, fd);
  }

  /** While `action` runs, no descriptor is closed to make room. */
  use<T>(action: () => T): T {
    this.#users++;
    try {
      return action();
    } finally {
      if (--this.#users === 0) { while (this.#fds.size > this.#limit) this.close(this.#fds.keys().next().value!); }
    }
  }

  close(directory: Node): void {
    const fd = this.#fds.get(directory);
    if (fd !== undefined && this.#fds.delete(directory)) close(fd);
  }
}
