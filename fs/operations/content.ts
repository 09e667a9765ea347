import { formatSize } from "../../shm/protocol/units.ts";
import { attempt, SystemError } from "../../sys/base/errno.ts";
import { pause, pread, pwrite, seek } from "../../sys/files/io.ts";
import type { Stat } from "../../sys/files/stat.ts";
import { clearPastEnd, isZeroPastEnd, pageSize } from "../../sys/process/memory.ts";
import { BLOCK_SIZE, FALLOC, SEEK } from "../../sys/runtime/constants.ts";
import { clearsTail, type ObjectCallName, refuseOnObject } from "../../vm/rules/decide.ts";
import type { MapWatch } from "../guards/map_watch.ts";
import { LIMITS } from "../options/limits.ts";
import type { Node } from "../state/node.ts";
import { noteSized, refusalToResize, sizeUnder } from "../state/objects.ts";
import type { Caller, Copy, Transfer } from "../state/requests.ts";
import type { Space } from "../state/space.ts";
import { LARGE_BYTES } from "../state/usage.ts";
import type { Volume } from "../state/volume.ts";
import { isRetry, waitOnce } from "../state/waiting.ts";
import { dropSetId } from "./set_id.ts";

type Needs = Pick<
  Volume,
  | "backingFiles"
  | "board"
  | "events"
  | "exemptions"
  | "kernel"
  | "kindOf"
  | "lifetimes"
  | "nameOf"
  | "options"
  | "owners"
  | "profile"
  | "tree"
  | "usage"
>;

const TAIL_MILLISECONDS = 200;

/** The bytes and the size of regular files. Every way to change a size goes through `#admit`. */
export class Content {
  readonly #volume: Needs;
  readonly #space: Space;
  readonly #watch: MapWatch;

  constructor(volume: Needs, space: Space, watch: MapWatch) {
    this.#volume = volume;
    this.#space = space;
    this.#watch = watch;
  }

  /** Remembers a size that `grow` fails to reach, so that a mapping which counts on it can be refused. */
  #growing<T>(node: Node, to: number, grow: () => T): T {
    try {
      return grow();
    } catch (error) {
      if (error instanceof SystemError) this.#volume.board.noteRefusal(node, Math.max(node.refusedSize, to));
      throw error;
    }
  }

  #admit(node: Node, stat: Stat, to: number, caller: Caller, how: string): void {
    const volume = this.#volume;
    const [from, call] = [stat.size, () => `${how} to ${formatSize(to)}`];
    const reason = refusalToResize(volume, node, {
      kind: volume.kindOf(node),
      from,
      to,
      isRetry: isRetry(caller),
      isExempt: () => volume.exemptions.has(node),
      mapped: () => this.#watch.isMapped(node, to < from, caller),
    });
    if (reason) throw volume.events.refuse(caller, volume.nameOf(node), call(), reason);
    if (node.pool) return;
    if (to > from && from % pageSize() !== 0 && this.#clearsTail(node)) this.#clearTail(node, from);
    this.#space.reserve(node, stat, to, caller, call);
  }

  /** Never in a backing directory: another program could be appending there just now, and would lose its bytes. */
  #clearsTail(node: Node): boolean {
    return this.#volume.options.backing === undefined && clearsTail(this.#volume.kindOf(node));
  }

  /** A new mapping shows zeroes past the end, whatever an earlier one wrote there. */
  prepareMapping(node: Node, caller: Caller): void {
    if (!this.#clearsTail(node)) return;
    const stat = this.#volume.tree.stat(node);
    if (stat.size % pageSize() === 0) return;
    this.#dropCachedTail(node, stat, caller);
    // Clearing sets the file's times, so it is done only if there is something to clear.
    const isClear = stat.blocks === 0 || attempt(() => isZeroPastEnd(this.#volume.backingFiles.of(node), stat.size));
    if (!isClear) this.#clearTail(node, stat.size);
  }

  #clearTail(node: Node, size: number): void {
    const fd = this.#volume.backingFiles.of(node);
    attempt(() => clearPastEnd(fd, size), "ENOTSUP");
  }

  /**
   * Before a file grows or is mapped: the kernel's copy of its last page has what was written past the end too. A write may hold that
   * page's lock, but only if the page was not in the cache, so giving up the wait loses nothing.
   */
  #dropCachedTail(node: Node, { size }: Stat, caller: Caller): void {
    if (node.cachedWriters === 0 || size % pageSize() === 0 || !this.#clearsTail(node)) return;
    waitOnce(
      caller,
      () => Promise.race([this.#volume.kernel.expireData(node.id, size - 1, 1), pause(TAIL_MILLISECONDS)]),
    );
  }

  /** Throws if the profile has no such call for this kind of object. */
  admitCall(call: ObjectCallName, node: Node, caller: Caller): void {
    const volume = this.#volume;
    const reason = volume.profile.rules[call] && refuseOnObject(volume.profile, call, { kind: volume.kindOf(node) });
    if (reason) throw volume.events.refuse(caller, volume.nameOf(node), call, reason);
  }

  /** Gives the descriptor to resize. */
  admitResize(node: Node, size: number, caller: Caller): number {
    this.#volume.backingFiles.of(node);
    this.#growing(node, size, () => this.#admit(node, this.#volume.tree.recentStat(node), size, caller, "resize"));
    return this.#volume.backingFiles.of(node);
  }

  truncate(node: Node, wanted: number, caller: Caller, isByDescriptor = false): void {
    const { profile } = this.#volume;
    const size = sizeUnder(profile, this.#volume.kindOf(node), wanted);
    this.admitResize(node, size, caller);
    if (node.isPlaced) return;
    const before = node.isLarge ? this.#volume.tree.stat(node) : undefined;
    const freed = before ? Math.min(before.size - size, before.blocks * BLOCK_SIZE) : 0;
    this.#volume.lifetimes.resize(node, freed, "ftruncate", size);
    noteSized(profile, node, size, isByDescriptor);
    this.#volume.board.noteRefusal(node, 0);
    this.#volume.tree.stat(node);
  }

  /** Checks a write, and gives how many of its bytes belong in the file. */
  admitWrite(node: Node, { offset, forCache, dropsSetId }: Transfer, length: number, caller: Caller): number {
    const stat = this.#volume.tree.stat(node);
    if (forCache) this.#watch.markMapped(node);
    else this.admitCall("write", node, caller);
    // A page that is written back never makes its file longer.
    const end = forCache ? Math.max(offset, Math.min(offset + length, stat.size)) : offset + length;
    node.mayBeCached = true;
    if (offset > stat.size && !forCache) this.#dropCachedTail(node, stat, caller);
    this.#growing(node, end, () => {
      if (end > stat.size && !forCache) this.#admit(node, stat, end, caller, "write");
      if (!this.#volume.options.reserve && !node.pool) this.#space.fill(node, stat, offset, end, caller, () => "write");
    });
    if (dropsSetId) dropSetId(this.#volume, node, stat, caller);
    return end - offset;
  }

  write(node: Node, bytes: Uint8Array, offset: number): number {
    const fd = this.#volume.backingFiles.of(node);
    const written = this.#growing(node, offset + bytes.length, () => pwrite(fd, bytes, offset));
    if (written < bytes.length) this.#volume.board.noteRefusal(node, Math.max(node.refusedSize, offset + bytes.length));
    this.#volume.tree.stat(node);
    return written;
  }

  read(node: Node, into: Uint8Array, { offset, forCache, keepsAccessTime }: Transfer, caller: Caller): number {
    if (forCache) this.#watch.beforeCacheFill(node, caller);
    return this.#watch.reading(node, keepsAccessTime ?? false, (fd) => pread(fd, into, offset));
  }

  /** Gives how many bytes it copied. The whole is checked first, as one write. */
  copy(source: Node, target: Node, { from, to, length }: Copy, caller: Caller): number {
    const total = Math.min(length, LIMITS.copy, this.#volume.tree.stat(source).size - from.offset);
    if (total <= 0) return 0;
    this.admitCall("read", source, caller);
    this.admitWrite(target, to, total, caller);
    const buffer = new Uint8Array(Math.min(total, LIMITS.transfer));
    let done = 0;
    for (let moved = 1; moved > 0 && done < total; done += moved) {
      const step = () => {
        const count = this.read(
          source,
          buffer.subarray(0, total - done),
          { ...from, offset: from.offset + done },
          caller,
        );
        return this.write(target, buffer.subarray(0, count), to.offset + done);
      };
      moved = done === 0 ? step() : attempt(step) ?? 0;
    }
    return done;
  }

  allocate(node: Node, mode: number, offset: number, length: number, caller: Caller): void {
    try {
      this.#growing(node, mode === 0 ? offset + length : 0, () => this.#allocate(node, mode, offset, length, caller));
    } finally {
      if (!node.resizing) this.#volume.tree.stat(node);
    }
  }

  #allocate(node: Node, mode: number, offset: number, length: number, caller: Caller): void {
    const { tree } = this.#volume;
    const punches = mode === (FALLOC.PUNCH_HOLE | FALLOC.KEEP_SIZE);
    // A hole may reach past the largest size that a file can have.
    const [stat, end] = [tree.stat(node), Math.min(offset + length, punches ? Number.MAX_SAFE_INTEGER : Infinity)];
    if (!punches && mode & ~FALLOC.KEEP_SIZE) throw new SystemError("ENOTSUP");
    // The kernel takes ENOSYS to be about every file of the mount.
    if (
      !punches && !attempt(() => {
        this.admitCall("posix_fallocate", node, caller);
        return true;
      }, "ENOSYS")
    ) {
      throw new SystemError("ENOTSUP");
    }
    if (!Number.isSafeInteger(end)) throw new SystemError("EFBIG");
    if (mode === 0 && end > stat.size) this.#dropCachedTail(node, stat, caller);
    if (mode === 0 && end > stat.size) this.#admit(node, stat, end, caller, "fallocate");
    if (node.pool) {
      if (punches) throw new SystemError("ENOTSUP");
      return;
    }
    if (!punches) this.#space.fill(node, stat, offset, end, caller, () => "fallocate");
    // Charged now, so that nobody else is promised the pages while they are being taken.
    if (!punches && end - offset >= LARGE_BYTES) {
      this.#volume.usage.charge(node, Math.max(node.claimedPages, Math.ceil(end / pageSize())));
    }
    const changed = Math.min(end, punches ? stat.size : end) - offset;
    if (end > offset) this.#volume.lifetimes.resize(node, changed, "fallocate", mode, offset, end - offset);
  }

  /** SEEK_DATA and SEEK_HOLE. While the kernel may hold writes that the file lacks, all of it counts as data. */
  seek(node: Node, offset: number, whence: number): number {
    if (node.cachedOpens === 0 && !node.pool) return seek(this.#volume.backingFiles.of(node), offset, whence);
    const { size } = this.#volume.tree.stat(node);
    if (offset < 0 || offset >= size) throw new SystemError("ENXIO");
    return whence === SEEK.DATA ? offset : size;
  }
}
