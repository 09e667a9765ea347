import { attempt, hasCode } from "../../sys/base/errno.ts";
import { fallocate, seek } from "../../sys/files/io.ts";
import { fstatfs, type Stat } from "../../sys/files/stat.ts";
import { hasStrictOvercommit, pageSize } from "../../sys/process/memory.ts";
import { BLOCK_SIZE, FALLOC, SEEK } from "../../sys/runtime/constants.ts";
import { exceedsCapacity, NO_SPACE } from "../../vm/rules/policy.ts";
import type { Node } from "./node.ts";
import type { Caller, Usage } from "./requests.ts";
import type { Volume } from "./volume.ts";
import { finish } from "./waiting.ts";

const NO_INODES = { ...NO_SPACE, name: "nr_inodes", when: "the mount has as many files as it may have" };
const NO_ATTRIBUTE_ROOM = {
  ...NO_INODES,
  when: "extended attributes count as files, and the mount has no room for more",
};
/** As on tmpfs, so many bytes of extended attributes count as one file. */
const INODE_BYTES = 1024;
const STORE_FULL = {
  ...NO_SPACE,
  name: "reserve",
  when: "the store's filesystem, or the machine, cannot supply the pages",
};
/** How old the count of a backing directory may be when statfs reports it, and what is known of overcommit. */
const RESCAN_MILLISECONDS = 1000;

/** A mount's capacity. */
export class Space {
  readonly #volume: Volume;
  readonly #capacity: number;
  /** The store is a tmpfs of exactly this capacity, and counts for itself. */
  readonly #storeCounts: boolean;
  #scannedAt = -Infinity;
  #overcommit = { isStrict: false, readAt: -Infinity };

  constructor(volume: Volume) {
    this.#volume = volume;
    this.#capacity = volume.options.size / pageSize() || Infinity;
    this.#storeCounts = volume.store === "tmpfs" && !volume.options.reserve;
  }

  /**
   * Whether a reservation has to take its pages at once. Counting them is not enough in a store that others can fill,
   * or when the kernel may refuse a page for the sake of other processes.
   */
  get takesPages(): boolean {
    if (!this.#volume.options.reserve) return false;
    if (this.#volume.store !== "tmpfs") return true;
    const now = performance.now();
    if (now - this.#overcommit.readAt > RESCAN_MILLISECONDS) {
      this.#overcommit = { isStrict: hasStrictOvercommit(), readAt: now };
    }
    return this.#overcommit.isStrict;
  }

  /** Stops counting what has gone without notice: the kernel's FORGET can be overtaken by a later request. */
  #reclaim(rescan: boolean): void {
    const volume = this.#volume;
    for (const node of [...volume.limbo.children!.values()]) {
      if (node.opens === 0 && !volume.backingFiles.isReferenced(node)) volume.charge(node, 0);
      volume.collect(node);
    }
    if (!rescan || volume.store !== "backing") return;
    finish(volume.tree.scanAll(volume.tree.root));
    volume.settle();
    this.#scannedAt = performance.now();
  }

  #claim(node: Node, wanted: number, caller: Caller, call: () => string): void {
    const volume = this.#volume;
    const exceeds = () =>
      exceedsCapacity({ held: node.pages, wanted, used: volume.usedPages, capacity: this.#capacity });
    if (this.#storeCounts || !exceeds()) return;
    this.#reclaim(true);
    if (exceeds()) throw volume.events.refuse(caller, volume.nameOf(node), call(), NO_SPACE);
  }

  /** Makes sure that `node` can grow to `size`. */
  reserve(node: Node, stat: Stat, size: number, caller: Caller, call: () => string): void {
    const volume = this.#volume;
    if (!volume.options.reserve || size < stat.size) return;
    this.#claim(node, Math.ceil(size / pageSize()), caller, call);
    const from = stat.blocks * BLOCK_SIZE < stat.size ? 0 : stat.size;
    if (!this.takesPages || from === size) return;
    try {
      fallocate(volume.backingFiles.of(node), FALLOC.KEEP_SIZE, from, size - from);
    } catch (error) {
      throw hasCode(error, "ENOSPC", "ENOMEM")
        ? volume.events.refuse(caller, volume.nameOf(node), call(), STORE_FULL)
        : error;
    }
  }

  /** Makes sure that the holes of a range can be filled, where its size has not paid for them. */
  fill(node: Node, stat: Stat, start: number, end: number, caller: Caller, call: () => string): void {
    const from = this.#volume.options.reserve ? Math.max(start, stat.size) : start;
    if (this.#storeCounts || from >= end) return;
    const fd = this.#volume.backingFiles.of(node);
    const last = Math.ceil(end / pageSize());
    let missing = 0;
    for (let page = Math.floor(from / pageSize()); page < last;) {
      const data = attempt(() => seek(fd, page * pageSize(), SEEK.DATA), "ENXIO") ?? Infinity;
      missing += Math.min(last, Math.floor(data / pageSize())) - page;
      page = data < end ? Math.ceil(seek(fd, data, SEEK.HOLE) / pageSize()) : last;
    }
    // Pages that fallocate has taken still look like holes, so the whole file is a bound too.
    const wanted = Math.min(node.pages + missing, Math.max(node.pages, last, Math.ceil(stat.size / pageSize())));
    this.#claim(node, wanted, caller, call);
  }

  /** As on tmpfs, the root, every further name and extended attributes count. */
  get #inodes(): number {
    const { tree, poolDirectory, attributeBytes } = this.#volume;
    return 1 + tree.names - poolDirectory.children!.size + attributeBytes / INODE_BYTES;
  }

  #lacksInodes(wanted: number): boolean {
    const { options, limbo, backingFiles } = this.#volume;
    if (this.#inodes + wanted <= options.nr_inodes) return false;
    const gone = [...limbo.children!.values()].filter((node) => node.opens === 0 && !backingFiles.isReferenced(node));
    const freed = gone.reduce((sum, node) => sum + 1 + node.attributeBytes / INODE_BYTES, 0);
    return this.#inodes + wanted - freed > options.nr_inodes;
  }

  claimInode(name: string, caller: Caller): void {
    if (this.#lacksInodes(1)) throw this.#volume.events.refuse(caller, name, "create", NO_INODES);
  }

  claimAttributes(node: Node, bytes: number, caller: Caller): void {
    if (bytes <= 0 || !this.#lacksInodes(bytes / INODE_BYTES)) return;
    throw this.#volume.events.refuse(caller, this.#volume.nameOf(node), "setxattr", NO_ATTRIBUTE_ROOM);
  }

  /** As on tmpfs, a mount with no limit shows no pages at all. */
  usage(): Usage {
    const { options, store, tree } = this.#volume;
    this.#reclaim(performance.now() - this.#scannedAt > RESCAN_MILLISECONDS);
    const storeFree = store === "tmpfs" && options.reserve ? Infinity : fstatfs(tree.root.fd).freeBytes / pageSize();
    const free = this.#storeCounts ? storeFree : Math.min(storeFree, this.#capacity - this.#volume.usedPages);
    return {
      pageSize: pageSize(),
      pages: options.size / pageSize(),
      freePages: options.size === 0 ? 0 : Math.max(0, Math.floor(free)),
      inodes: options.nr_inodes,
      freeInodes: Math.max(0, Math.floor(options.nr_inodes - this.#inodes)),
    };
  }
}
