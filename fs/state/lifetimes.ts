import type { StoreKind } from "../../shm/store/store.ts";
import { attempt } from "../../sys/base/errno.ts";
import { Limiter } from "../../sys/base/limiter.ts";
import { close, duplicate, fallocate, ftruncate } from "../../sys/files/io.ts";
import { linkAt, renameAt, unlinkAt } from "../../sys/files/names.ts";
import { AT } from "../../sys/runtime/constants.ts";
import { callAsync } from "../../sys/runtime/libc.ts";
import type { Options } from "../options/options.ts";
import type { BackingFiles } from "./backing_files.ts";
import type { Board } from "./board.ts";
import type { Kernel } from "./kernel.ts";
import type { Link, Node } from "./node.ts";
import type { Tenants } from "./tenants.ts";
import type { Tree } from "./tree.ts";
import { LARGE_BYTES, type Usage } from "./usage.ts";
import { Postpone } from "./waiting.ts";

const RESIZES = { ftruncate, fallocate };
const MAX_UNTIDY = 32;
/** Each keeps a descriptor. Beyond it, a file is freed at once. */
const MAX_FREEING = 32;

interface Needs {
  readonly options: Options;
  readonly store: StoreKind;
  readonly kernel: Kernel;
  readonly tree: Tree;
  readonly backingFiles: BackingFiles;
  readonly board: Board;
  readonly tenants: Tenants;
  readonly usage: Usage;
}

/**
 * How long files and their pages live. An unlinked file moves to a hidden directory, the trash, until the last reference has gone,
 * so that it needs no descriptor, and is still there for the next server.
 */
export class Lifetimes {
  readonly trash: Node;
  /** Is called for an object that has no name left, and that nobody has open. */
  whenUnused = (_node: Node): void => {};
  /** The freeing of large files that is under way. */
  readonly freeing = new Set<Promise<unknown>>();
  readonly #needs: Needs;
  readonly #limiters = { resizing: new Limiter(2), freeing: new Limiter(1) };
  readonly #orphaned: Node[] = [];
  readonly #untidy: Node[] = [];
  /** Whether each call that another thread has made for a request succeeded. It is kept until that request ends. */
  readonly #outcomes = new Map<Node, Map<string, boolean>>();

  constructor(needs: Needs, trash: Node) {
    this.#needs = needs;
    this.trash = trash;
  }

  /** Has a node that lost its last name looked at when the request ends. */
  noteOrphan(node: Node): void {
    this.#orphaned.push(node);
  }

  /**
   * Makes a call that takes or frees `bytes` of a file. If they are many, another thread makes it, and the request is
   * postponed. A call that succeeded there is not repeated, because a second fallocate would clear every page. One that
   * failed is repeated here, for its errno.
   */
  resize(node: Node, bytes: number, call: keyof typeof RESIZES, ...args: number[]): void {
    const { backingFiles } = this.#needs;
    const key = bytes >= LARGE_BYTES && `${call} ${args}`;
    const succeeded = key && this.#outcomes.get(node)?.get(key);
    if (succeeded) return;
    if (!key || succeeded === false) return RESIZES[call](backingFiles.of(node), args[0]!, args[1]!, args[2]!);
    // The descriptor is opened only when its turn comes, so that a burst cannot use them up.
    const work = async () => {
      const fd = attempt(() => duplicate(backingFiles.of(node)));
      const result = fd === undefined ? -1 : await callAsync(call, fd, ...args).finally(() => close(fd));
      this.#outcomes.set(node, (this.#outcomes.get(node) ?? new Map()).set(key, result === 0));
    };
    throw new Postpone(node.resizing ??= this.#limiters.resizing.run(work).finally(() => node.resizing = undefined));
  }

  /** Runs `letGo`, which may give up the last reference to a file. Another thread frees the pages of a large one. */
  #freeingAside(node: Node, letGo: () => void): void {
    const isAside = node.isLarge && this.freeing.size < MAX_FREEING;
    const fd = isAside ? attempt(() => this.#needs.tree.holding(node, duplicate)) : undefined;
    try {
      letGo();
    } finally {
      if (fd !== undefined) {
        const freed = this.#limiters.freeing.run(() => callAsync("close", fd)).finally(() =>
          this.freeing.delete(freed)
        );
        this.freeing.add(this.#needs.kernel.track(freed));
      }
    }
  }

  trashLink(node: Node): Link | undefined {
    return node.hiddenLink?.parent === this.trash ? node.hiddenLink : undefined;
  }

  /** Whether removing one name of `node` would leave the mount no way to reach a file that may still be in use. */
  needsTrash(node: Node): boolean {
    return !node.children && node.links.length === 1;
  }

  unlink(node: Node, parent: Node, name: string, isDirectory = false): void {
    this.#needs.tree.within(parent, (directory) => {
      if (!isDirectory && this.needsTrash(node)) this.enterTrash(node, directory, name, false);
      else this.#needs.tree.removing(node, () => unlinkAt(directory, name, isDirectory ? AT.REMOVEDIR : 0));
    });
    this.#needs.tree.detach(parent, name);
  }

  /** Gives `node` a name in the trash: instead of `name` in `directory`, or with `keepName` beside it. */
  enterTrash(node: Node, directory: number, name: string, keepName: boolean): void {
    (keepName ? linkAt : renameAt)(directory, name, this.trash.fd, String(node.id));
    this.#needs.tree.attach(this.trash, String(node.id), node);
  }

  leaveTrash(node: Node): void {
    const link = this.trashLink(node);
    if (!link) return;
    unlinkAt(this.trash.fd, link.name);
    this.#needs.tree.detach(this.trash, link.name);
  }

  /** Defers `collect` until no request is waiting, unless the store could run out of space meanwhile. */
  collectSoon(node: Node): void {
    if (this.#needs.store !== "tmpfs" || !this.#needs.options.reserve || this.#untidy.length >= MAX_UNTIDY) {
      this.collect(node);
    } else this.#untidy.push(node);
  }

  tidy(): void {
    for (let node; (node = this.#untidy.pop());) this.collect(node);
    this.settle();
  }

  /** Lets go of what a node no longer needs, and of the node itself if it has neither a name nor a reference. */
  collect(node: Node): void {
    if (!this.#needs.tree.has(node)) return;
    if (node.backingId !== 0 && node.passthroughOpens === 0) {
      this.#needs.kernel.unregisterBacking(node.backingId);
      node.backingId = 0;
    }
    if (node.opens > 0 || this.#needs.tree.isAnchor(node)) return;
    const isUnlinked = node.links.length === 1 && node.links[0]!.parent === this.trash;
    if (isUnlinked || node.links.length === 0) this.whenUnused(node);
    if (isUnlinked && node.lookups === 0) {
      this.#freeingAside(node, () => {
        this.#needs.backingFiles.close(node);
        this.leaveTrash(node);
      });
    }
    this.#needs.backingFiles.close(node);
    if (node.links.length > 0) return;
    this.#needs.usage.charge(node, 0);
    this.#needs.board.noteRefusal(node, 0);
    if (node.quota > 0) this.#needs.tenants.liftQuota(node, this.trash);
    if (node.attributeBytes > 0) this.#needs.usage.chargeAttributes(node, 0);
    if (node.lookups === 0) this.#needs.tree.drop(node);
  }

  /** Ends a request. */
  settle(): void {
    this.#needs.backingFiles.settle();
    if (this.#outcomes.size > 0) {
      for (const node of this.#outcomes.keys()) if (!node.resizing) this.#outcomes.delete(node);
    }
    for (let node; (node = this.#orphaned.pop());) if (node.links.length === 0) this.collect(node);
    this.#needs.tree.readRootAhead();
  }
}
