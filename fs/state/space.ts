import { formatSize } from "../../shm/protocol/units.ts";
import { resizeStore } from "../../shm/store/store.ts";
import { attempt, hasCode, SystemError } from "../../sys/base/errno.ts";
import { seek } from "../../sys/files/io.ts";
import { fstatfs, type Stat } from "../../sys/files/stat.ts";
import { hasStrictOvercommit, pageSize } from "../../sys/process/memory.ts";
import { FALLOC, SEEK } from "../../sys/runtime/constants.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import { CANNOT_RESERVE, exceedsCapacity, NO_PAGES_TO_RESERVE, NO_SPACE } from "../../vm/rules/policy.ts";
import { attributeBytesOf } from "./attribute_costs.ts";
import type { Node } from "./node.ts";
import type { Caller, Usage } from "./requests.ts";
import { INODE_BYTES } from "./tenants.ts";
import type { Volume } from "./volume.ts";
import { Postpone, waitOnce, type WaitQueue } from "./waiting.ts";

type Needs = Pick<
  Volume,
  | "backingFiles"
  | "tasks"
  | "events"
  | "kernel"
  | "lifetimes"
  | "nameOf"
  | "options"
  | "tenants"
  | "poolDirectory"
  | "store"
  | "tree"
  | "usage"
>;

const NO_INODES = { ...NO_SPACE, name: "nr_inodes", when: "the mount has as many files as it may have" };
const OVER_QUOTA = { ...NO_SPACE, name: "quota", when: "the quota of its directory cannot cover it" };
const OVER_FILE_QUOTA = { ...OVER_QUOTA, when: "its directory has as many files and attributes as its quota allows" };
const NO_ATTRIBUTE_ROOM = {
  ...NO_INODES,
  when: "extended attributes count as files, and the mount has no room for more",
};
/** How old the count of a backing directory may be when statfs reports it, and what is known of overcommit. */
const RESCAN_MILLISECONDS = 1000;

/** A mount's capacity. */
export class Space {
  readonly #volume: Needs;
  /** The store is a tmpfs of exactly this capacity, and counts for itself. */
  readonly #storeCounts: boolean;
  #scannedAt = -Infinity;
  #scan: WaitQueue | undefined;
  #overcommit = { isStrict: false, readAt: -Infinity };

  constructor(volume: Needs) {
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

  /** Counts a backing directory again. Gives what to wait for, if that takes more than a moment. */
  #recount(): WaitQueue | undefined {
    const { store, tree, tasks } = this.#volume;
    if (store !== "backing") return undefined;
    const steps = function* (this: Space) {
      try {
        yield* tree.scanAll(tree.root);
      } finally {
        this.#scannedAt = performance.now();
        this.#scan = undefined;
      }
    };
    return this.#scan ??= tasks.begin(steps.call(this));
  }

  /** An unlinked file counts until the kernel's FORGET for it, and a later request can overtake that. */
  #forgetsUnderWay(): WaitQueue | undefined {
    const { kernel, lifetimes: { trash } } = this.#volume;
    return trash.children!.size > 0 && kernel.hasRequests() ? kernel.movedOn : undefined;
  }

  /** Where the store itself can run out, it may need the pages of a file that is being freed, or is about to be. */
  #awaitFreeing(bytes: number, caller: Caller): void {
    const { tree, store, lifetimes: { freeing, trash } } = this.#volume;
    if (bytes <= 0 || (freeing.size === 0 && trash.children!.size === 0)) return;
    if (!(this.#storeCounts || store !== "tmpfs" || this.takesPages) || bytes <= fstatfs(tree.root.fd).freeBytes) {
      return;
    }
    const freed = () => Promise.all(freeing);
    waitOnce(caller, () => this.#forgetsUnderWay()?.woken().then(freed) ?? (freeing.size > 0 && freed()));
  }

  /** Throws `reason` if `exceeds` still holds when all that has gone is no longer counted. */
  #claim(node: Node | string, exceeds: () => boolean, reason: Reason, caller: Caller, call: () => string): void {
    const volume = this.#volume;
    if (!exceeds()) return;
    volume.lifetimes.tidy();
    if (!exceeds()) return;
    waitOnce(caller, () => {
      const [first, second] = [this.#forgetsUnderWay(), this.#recount()];
      return first && second ? Promise.all([first.woken(), second.woken()]) : first ?? second;
    });
    if (exceeds()) {
      throw volume.events.refuse(caller, typeof node === "string" ? node : volume.nameOf(node), call(), reason);
    }
  }

  #claimCapacity(node: Node, wanted: number, caller: Caller, call: () => string): void {
    const exceeds = () =>
      exceedsCapacity({ held: node.pages, wanted, used: this.#volume.usage.pages, capacity: this.#capacity });
    if (!this.#storeCounts) {
      this.#claim(node, exceeds, this.#volume.options.reserve ? CANNOT_RESERVE : NO_SPACE, caller, call);
    }
  }

  /** Under a quota an object always counts by its size, because nothing could refuse a write into a hole. */
  #claimQuota(node: Node, end: number, caller: Caller, call: () => string): void {
    const { tenants } = this.#volume;
    const tenant = tenants.of(node);
    if (!tenant) return;
    const [wanted, capacity] = [Math.ceil(end / pageSize()), tenant.quota / pageSize()];
    const exceeds = () => exceedsCapacity({ held: node.claimedPages, wanted, used: this.pagesOf(tenant), capacity });
    this.#claim(node, exceeds, OVER_QUOTA, caller, call);
  }

  /** What counts against a directory's quota. Attributes count only by whole pages, so a few small ones are free. */
  pagesOf(tenant: Node, moreAttributeBytes = 0): number {
    const { pages, attributeBytes } = this.#volume.tenants.usedBy(tenant);
    return pages + Math.floor((attributeBytes + moreAttributeBytes) / pageSize());
  }

  /** The bytes that count against the capacity. */
  get usedBytes(): number {
    const { tree, usage: { pages: usedPages } } = this.#volume;
    return this.#storeCounts ? fstatfs(tree.root.fd).usedBytes : usedPages * pageSize();
  }

  checkRoom(size: number, used: number): void {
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
    this.refresh();
    this.checkRoom(size, this.usedBytes);
    if (this.#storeCounts) resizeStore(tree.root.fd, size);
  }

  /** Brings the counts up to date, which may put the request off. */
  refresh(): void {
    this.#volume.lifetimes.tidy();
    const scan = performance.now() - this.#scannedAt > RESCAN_MILLISECONDS && this.#recount();
    if (scan) throw new Postpone(scan);
  }

  /** Makes sure that `node` can grow to `size`. */
  reserve(node: Node, stat: Stat, size: number, caller: Caller, call: () => string): void {
    const volume = this.#volume;
    if (size < stat.size) return;
    this.#awaitFreeing(size - stat.size, caller);
    this.#claimQuota(node, size, caller, call);
    if (!volume.options.reserve) return;
    this.#claimCapacity(node, Math.ceil(size / pageSize()), caller, call);
    // Only the new part, since a hole in the old one may be memory that a program has given back.
    const from = stat.size;
    if (!this.takesPages || from === size) return;
    // Charged now, so that nobody else is promised the pages while they are being taken.
    volume.usage.charge(node, Math.max(node.pages, Math.ceil(size / pageSize())));
    try {
      volume.lifetimes.resize(node, size - from, "fallocate", FALLOC.KEEP_SIZE, from, size - from);
    } catch (error) {
      if (error instanceof Postpone) throw error;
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
    const { tree, poolDirectory, usage: { attributeBytes } } = this.#volume;
    return 1 + tree.names - poolDirectory.children!.size + attributeBytes / INODE_BYTES;
  }

  #inodesOf(tenant: Node): { used: number; limit: number } {
    const { names, attributeBytes } = this.#volume.tenants.usedBy(tenant);
    return { used: names + attributeBytes / INODE_BYTES, limit: tenant.allowance };
  }

  #claimInodes(
    owner: Node,
    shown: Node | string,
    wanted: number,
    reason: Reason,
    caller: Caller,
    call: () => string,
  ): void {
    const { options, tenants } = this.#volume;
    const tenant = tenants.of(owner);
    const exceedsOwn = () => this.#inodesOf(tenant!).used + wanted > this.#inodesOf(tenant!).limit;
    if (tenant) this.#claim(shown, exceedsOwn, OVER_FILE_QUOTA, caller, call);
    this.#claim(shown, () => this.#inodes + wanted > options.nr_inodes, reason, caller, call);
  }

  /** For a new name in `directory`, whose file takes `pages` at once. */
  claimName(directory: Node, name: string, pages: number, caller: Caller): void {
    const [volume, call] = [this.#volume, () => "create"];
    this.#claimInodes(directory, name, 1, NO_INODES, caller, call);
    if (pages === 0) return;
    const tenant = volume.tenants.of(directory);
    if (tenant) {
      this.#claim(
        name,
        () => this.pagesOf(tenant) + pages > tenant.quota / pageSize(),
        OVER_QUOTA,
        caller,
        call,
      );
    }
    if (!this.#storeCounts) {
      this.#claim(
        name,
        () => volume.usage.pages + pages > this.#capacity,
        NO_SPACE,
        caller,
        call,
      );
    }
  }

  claimAttributes(node: Node, bytes: number, caller: Caller): void {
    if (bytes <= 0) return;
    const [tenant, call] = [this.#volume.tenants.of(node), () => "setxattr"];
    this.#claimInodes(node, node, bytes / INODE_BYTES, NO_ATTRIBUTE_ROOM, caller, call);
    if (tenant) {
      this.#claim(
        node,
        () => this.pagesOf(tenant, bytes) > tenant.quota / pageSize(),
        OVER_QUOTA,
        caller,
        call,
      );
    }
  }

  /** For a new file, which may have inherited an ACL. */
  measureAttributes(node: Node): void {
    this.#volume.usage.chargeAttributes(node, attempt(() => this.#volume.tree.holding(node, attributeBytesOf)) ?? 0);
  }

  /** That of the quota that bounds `node`, or else the mount's. As on tmpfs, no limit shows as no pages at all. */
  usage(node?: Node, caller?: Caller): Usage {
    const { options, store, tree, tenants } = this.#volume;
    this.refresh();
    if (caller) this.#awaitFreeing(Infinity, caller);
    if (caller) waitOnce(caller, () => this.#forgetsUnderWay());
    const storeFree = store === "tmpfs" && options.reserve ? Infinity : fstatfs(tree.root.fd).freeBytes / pageSize();
    const tenant = node && tenants.of(node);
    const limit = (tenant?.quota ?? options.size) / pageSize();
    const used = tenant ? this.pagesOf(tenant) : this.usedBytes / pageSize();
    const own = tenant ? this.#inodesOf(tenant) : { used: 0, limit: options.nr_inodes };
    const allowed = Math.min(this.#capacity - this.usedBytes / pageSize(), limit - used);
    const freePages = Math.max(0, Math.floor(Math.min(storeFree, allowed)));
    return {
      pageSize: pageSize(),
      // df takes what is not free for used, so room that the store lacks is left out of the size too.
      pages: storeFree < allowed ? used + freePages : limit,
      freePages,
      inodes: own.limit,
      freeInodes: Math.max(0, Math.floor(Math.min(own.limit - own.used, options.nr_inodes - this.#inodes))),
    };
  }
}
