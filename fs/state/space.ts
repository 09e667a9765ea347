import { formatSize } from "../../shm/protocol/units.ts";
import { writeQuota } from "../../shm/store/metadata.ts";
import { resizeStore } from "../../shm/store/store.ts";
import { attempt, hasCode, SystemError } from "../../sys/base/errno.ts";
import { asPermitted } from "../../sys/files/attributes.ts";
import { fallocate, seek } from "../../sys/files/io.ts";
import { fstatfs, type Stat } from "../../sys/files/stat.ts";
import { hasStrictOvercommit, pageSize } from "../../sys/process/memory.ts";
import { BLOCK_SIZE, FALLOC, SEEK } from "../../sys/runtime/constants.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import { CANNOT_RESERVE, exceedsCapacity, NO_PAGES_TO_RESERVE, NO_SPACE } from "../../vm/rules/policy.ts";
import { below, type Node } from "./node.ts";
import type { Caller, Usage } from "./requests.ts";
import type { Volume } from "./volume.ts";
import { Gate, Postpone } from "./waiting.ts";

const NO_INODES = { ...NO_SPACE, name: "nr_inodes", when: "the mount has as many files as it may have" };
const OVER_QUOTA = { ...NO_SPACE, name: "quota", when: "the quota of its directory cannot cover it" };
const NO_ATTRIBUTE_ROOM = {
  ...NO_INODES,
  when: "extended attributes count as files, and the mount has no room for more",
};
/** As on tmpfs, so many bytes of extended attributes count as one file. */
const INODE_BYTES = 1024;
/** How old the count of a backing directory may be when statfs reports it, and what is known of overcommit. */
const RESCAN_MILLISECONDS = 1000;

/** A mount's capacity. */
export class Space {
  readonly #volume: Volume;
  /** The store is a tmpfs of exactly this capacity, and counts for itself. */
  readonly #storeCounts: boolean;
  #scannedAt = -Infinity;
  #scan: Gate | undefined;
  #overcommit = { isStrict: false, readAt: -Infinity };

  constructor(volume: Volume) {
    this.#volume = volume;
    this.#storeCounts = volume.store === "tmpfs" && !volume.options.reserve;
  }

  get #capacity(): number {
    return this.#volume.options.size / pageSize() || Infinity;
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
  #reclaim(): void {
    const volume = this.#volume;
    for (const node of [...volume.limbo.children!.values()]) {
      volume.collect(node);
      if (volume.tree.has(node) && node.opens === 0 && !volume.backingFiles.isReferenced(node)) volume.charge(node, 0);
      volume.backingFiles.settle();
    }
  }

  /** Counts a backing directory again. If that takes more than a moment, the request is put off. */
  #recount(): void {
    const { store, tree, chores } = this.#volume;
    if (store !== "backing") return;
    const steps = function* (this: Space) {
      try {
        yield* tree.scanAll(tree.root);
      } finally {
        this.#scannedAt = performance.now();
        this.#scan = undefined;
      }
    };
    if ((this.#scan ??= chores.begin(steps.call(this)))) throw new Postpone(this.#scan);
  }

  /** Where the store itself can run out, it may need the pages of a file that is being freed, or is about to be. */
  #awaitFreeing(bytes: number, caller: Caller): void {
    const { freeing, limbo, tree, kernel, store } = this.#volume;
    if (bytes <= 0 || caller.resumed || (freeing.size === 0 && limbo.children!.size === 0)) return;
    if (!(this.#storeCounts || store !== "tmpfs" || this.takesPages) || bytes <= fstatfs(tree.root.fd).freeBytes) {
      return;
    }
    if (kernel.hasRequests()) throw new Postpone(kernel.caughtUp.opened().then(() => Promise.all(freeing)));
    if (freeing.size > 0) throw new Postpone(Promise.all(freeing));
  }

  /** Throws `reason` if `exceeds` still holds when all that has gone is no longer counted. */
  #claim(node: Node, exceeds: () => boolean, reason: Reason, caller: Caller, call: () => string): void {
    const volume = this.#volume;
    if (!exceeds()) return;
    this.#reclaim();
    if (exceeds() && !caller.resumed) this.#recount();
    if (exceeds()) throw volume.events.refuse(caller, volume.nameOf(node), call(), reason);
  }

  #claimCapacity(node: Node, wanted: number, caller: Caller, call: () => string): void {
    const exceeds = () =>
      exceedsCapacity({ held: node.pages, wanted, used: this.#volume.usedPages, capacity: this.#capacity });
    if (!this.#storeCounts) {
      this.#claim(node, exceeds, this.#volume.options.reserve ? CANNOT_RESERVE : NO_SPACE, caller, call);
    }
  }

  /** Under a quota an object always counts by its size, because nothing could refuse a store into a hole. */
  #claimQuota(node: Node, end: number, caller: Caller, call: () => string): void {
    const { placement } = this.#volume;
    const tenant = placement.tenantOf(node);
    if (!tenant) return;
    const [wanted, capacity] = [Math.ceil(end / pageSize()), tenant.quota / pageSize()];
    const exceeds = () =>
      exceedsCapacity({ held: node.claimedPages, wanted, used: placement.usedBy(tenant), capacity });
    this.#claim(node, exceeds, OVER_QUOTA, caller, call);
  }

  /** The bytes that count against the capacity. */
  get usedBytes(): number {
    const { tree, usedPages } = this.#volume;
    return this.#storeCounts ? fstatfs(tree.root.fd).usedBytes : usedPages * pageSize();
  }

  #checkRoom(size: number, used: number): void {
    if (size === 0 || size >= used) return;
    throw new SystemError(
      "EINVAL",
      `${formatSize(used)} are in use, which is more than ${formatSize(size)}; remove objects first`,
    );
  }

  /** Readies the store for a new capacity, or throws why not. */
  resize(size: number): void {
    const { options, tree } = this.#volume;
    if (size === options.size) return;
    this.#refresh();
    this.#checkRoom(size, this.usedBytes);
    if (this.#storeCounts) resizeStore(tree.root.fd, size);
  }

  /** Bounds a top-level directory. 0 lifts its quota. */
  setQuota(name: string, bytes: number): void {
    const { tree, placement, limbo, store } = this.#volume;
    this.#refresh();
    const directory = tree.child(tree.root, name);
    if (!directory?.children) throw new SystemError("ENOENT", "there is no such top-level directory; create it first");
    const nodes = directory.quota > 0 ? [] : [...new Set(below(directory))];
    const unbound = bytes > 0 && nodes.find((node) => node.unseenWriters > 0);
    if (unbound) {
      const cause = "was moved there while open for writing, and no quota could bind those writes; close it first";
      throw new SystemError("EBUSY", `${this.#volume.nameOf(unbound)} ${cause}`);
    }
    const pagesBelow = () => nodes.reduce((sum, node) => sum + node.claimedPages, 0);
    this.#checkRoom(bytes, (directory.quota > 0 ? placement.usedBy(directory) : pagesBelow()) * pageSize());
    if (store === "backing") tree.holding(directory, (fd) => asPermitted(fd, () => writeQuota(fd, bytes)));
    placement.setQuota(directory, bytes, limbo.children!.values());
  }

  #refresh(): void {
    this.#reclaim();
    if (performance.now() - this.#scannedAt > RESCAN_MILLISECONDS) this.#recount();
  }

  /** Makes sure that `node` can grow to `size`. */
  reserve(node: Node, stat: Stat, size: number, caller: Caller, call: () => string): void {
    const volume = this.#volume;
    if (size < stat.size) return;
    this.#awaitFreeing(size - stat.size, caller);
    this.#claimQuota(node, size, caller, call);
    if (!volume.options.reserve) return;
    this.#claimCapacity(node, Math.ceil(size / pageSize()), caller, call);
    const from = stat.blocks * BLOCK_SIZE < stat.size ? 0 : stat.size;
    if (!this.takesPages || from === size) return;
    // Charged now, so that nobody else is promised the pages while they are being taken.
    volume.charge(node, Math.max(node.pages, Math.ceil(size / pageSize())));
    volume.resizeAside(node, size - from, caller, "fallocate", FALLOC.KEEP_SIZE, from, size - from);
    try {
      fallocate(volume.backingFiles.of(node), FALLOC.KEEP_SIZE, from, size - from);
    } catch (error) {
      volume.tree.stat(node);
      throw hasCode(error, "ENOSPC", "ENOMEM")
        ? volume.events.refuse(caller, volume.nameOf(node), call(), NO_PAGES_TO_RESERVE)
        : error;
    }
  }

  /** Makes sure that the holes of a range can be filled, where its size has not paid for them. */
  fill(node: Node, stat: Stat, start: number, end: number, caller: Caller, call: () => string): void {
    const from = this.#volume.options.reserve ? Math.max(start, stat.size) : start;
    this.#awaitFreeing(end - from, caller);
    this.#claimQuota(node, end, caller, call);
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
    this.#claimCapacity(node, wanted, caller, call);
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

  /** That of the quota that bounds `node`, or else the mount's. As on tmpfs, no limit shows as no pages at all. */
  usage(node?: Node, caller?: Caller): Usage {
    const { options, store, tree, placement } = this.#volume;
    this.#refresh();
    if (caller) this.#awaitFreeing(Infinity, caller);
    const storeFree = store === "tmpfs" && options.reserve ? Infinity : fstatfs(tree.root.fd).freeBytes / pageSize();
    const tenant = node && placement.tenantOf(node);
    const limit = (tenant?.quota ?? options.size) / pageSize();
    const used = tenant ? placement.usedBy(tenant) : this.usedBytes / pageSize();
    const allowed = Math.min(this.#capacity - this.usedBytes / pageSize(), limit - used);
    const freePages = Math.max(0, Math.floor(Math.min(storeFree, allowed)));
    return {
      pageSize: pageSize(),
      // df takes what is not free for used, so room that the store lacks is left out of the size too.
      pages: storeFree < allowed ? used + freePages : limit,
      freePages,
      inodes: options.nr_inodes,
      freeInodes: Math.max(0, Math.floor(options.nr_inodes - this.#inodes)),
    };
  }
}
