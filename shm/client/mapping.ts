import { explained, SystemError } from "../../sys/base/errno.ts";
import { beEndable, futexWait, futexWake, type WaitResult } from "../../sys/futex/futex.ts";
import { madvise, msync } from "../../sys/process/memory.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import type { Area } from "./area.ts";
import { byteCount, checkedTimeout, closedError } from "./checks.ts";
import { Waits } from "./waits.ts";

/** What {@linkcode Mapping.advise} can tell the kernel. */
export type Advice = "normal" | "random" | "sequential" | "willneed" | "dontneed";

/** The constructor of a typed array, such as `Float64Array`. */
export interface ViewConstructor<View> {
  /** Makes a view of a buffer. */
  new (buffer: ArrayBuffer, byteOffset: number, length: number): View;
  /** The size of one element. */
  readonly BYTES_PER_ELEMENT: number;
}

/** How long to wait, and what may end the wait early. */
export interface WaitOptions {
  /** In milliseconds. Default: no limit. */
  timeout?: number;
  /** Rejects the wait with its reason. */
  signal?: AbortSignal;
}

/** In the order of their MADV_* numbers. */
const ADVICE: readonly Advice[] = ["normal", "random", "sequential", "willneed", "dontneed"];

/** Keyed on the buffer, not on the Mapping, so that any view keeps the memory. */
const abandoned = new FinalizationRegistry<Area>((area) => area.abandon());

/** A further buffer over a mapping keeps its first one, and so its addresses. */
const firstBuffers = new WeakMap<ArrayBuffer, ArrayBuffer>();

function waitOptions(timeout: number | WaitOptions | undefined): WaitOptions {
  return typeof timeout === "object" ? { ...timeout } : timeout === undefined ? {} : { timeout };
}

/**
 * A window on shared memory. After `close`, every view of it is empty; with `sharedBuffer`, it holds zeroes of its own.
 *
 * @example
 * ```ts
 * import assert from "node:assert";
 * import { SharedMemory } from "mmapfs";
 *
 * const shm = SharedMemory.create("/mapping-example", 4096);
 * shm.unlink();
 * const map = shm.map();
 * const words = map.view(Int32Array);
 * const woken = map.waitAsync(0, 0, 1000);
 * Atomics.store(words, 0, 1);
 * map.notify(0);
 * assert.equal(await woken, "ok");
 * ```
 */
export class Mapping {
  /** The memory itself. In a read-only mapping, a write changes only this process's copy of its page. */
  readonly bytes: Uint8Array;
  /** Where it starts in its object or pool. */
  readonly offset: number;
  /** In bytes. */
  readonly length: number;
  readonly #name: string;
  readonly #buffer: ArrayBuffer;
  readonly #isShared: boolean;
  readonly #lead: number;
  /** Where the bytes begin in the buffer. */
  readonly #first: number;
  #area: Area | undefined;
  #furtherBuffers: Set<ArrayBuffer> | undefined;
  #waits: Waits | undefined;
  #beforeClose: Set<() => void> | undefined;

  /** @internal */
  constructor(name: string, area: Area, offset: number, lead: number, shared?: SharedArrayBuffer) {
    this.#name = name;
    this.#area = area;
    this.#lead = lead;
    this.offset = offset;
    this.length = area.length - lead;
    this.#buffer = shared as ArrayBuffer | undefined ?? runtime.view(area.start + lead, this.length);
    this.#isShared = shared !== undefined;
    this.#first = shared ? lead : 0;
    this.bytes = new Uint8Array(this.#buffer, this.#first, this.length);
    abandoned.register(this.#buffer, area);
    // A worker can be terminated between here and its first blocking call.
    beEndable();
  }

  /** Whether `close` has been called. */
  get closed(): boolean {
    return this.#area === undefined;
  }

  #using<T>(action: string, work: (area: Area) => T): T {
    return explained(`${action} the mapping of ${this.#name}`, () => {
      if (!this.#area) throw closedError();
      return work(this.#area);
    });
  }

  #checkRange(byteOffset: number, size: number, alignment: number): void {
    if (byteCount("offset", byteOffset) + size > this.length) {
      throw new SystemError("EINVAL", `${size} bytes at offset ${byteOffset} are outside its ${this.length} bytes`);
    }
    if (byteOffset % alignment !== 0 || this.#lead % alignment !== 0) {
      throw new SystemError("EINVAL", `the offset, and that of the mapping, must be multiples of ${alignment}`);
    }
  }

  /** A typed array on the memory, which `Atomics` works on across processes. `length` counts elements. */
  view<View>(type: ViewConstructor<View>, byteOffset = 0, length?: number): View {
    return this.#using("view", () => {
      const width = type.BYTES_PER_ELEMENT ?? 1;
      const count = byteCount("length", length ?? Math.max(0, Math.floor((this.length - byteOffset) / width)));
      this.#checkRange(byteOffset, count * width, width);
      return new type(this.#buffer, this.#first + byteOffset, count);
    });
  }

  #word(area: Area, byteOffset: number): number {
    this.#checkRange(byteOffset, 4, 4);
    return area.futexStart + this.#lead + byteOffset;
  }

  /** @internal Where C and the kernel find some bytes that other processes share, and that this one may change. */
  locate(byteOffset: number, size: number): { area: Area; address: number } {
    const area = this.#area;
    if (!area) throw closedError();
    if (area.sharing !== "shared") throw new SystemError("EACCES", `the mapping is ${area.sharing}`);
    this.#checkRange(byteOffset, size, 8);
    return { area, address: this.#word(area, byteOffset) };
  }

  /**
   * @internal Another buffer over the same bytes, which a stream can take away without emptying this one's views. `close`
   * leaves zeroes in it and does not detach it, because Node's zlib aborts the process if its input is detached.
   */
  furtherBuffer(): ArrayBuffer {
    const area = this.#area!;
    for (const earlier of this.#furtherBuffers ??= new Set()) {
      if (earlier.byteLength === 0 && this.#furtherBuffers.delete(earlier)) area.isPointedAt = true;
    }
    const buffer = runtime.view(area.start + this.#lead, this.length);
    area.staysInView = true;
    firstBuffers.set(buffer, this.#buffer);
    this.#furtherBuffers.add(buffer);
    return buffer;
  }

  /** @internal What `close` does first. */
  get beforeClose(): Set<() => void> {
    return this.#beforeClose ??= new Set();
  }

  /** Blocks while the int32 at `byteOffset` is `expected`, until any process notifies it or `timeout` ms pass. */
  wait(byteOffset: number, expected: number, timeout?: number | WaitOptions): WaitResult {
    return this.#using("wait on", (area) => {
      const given = waitOptions(timeout);
      return futexWait(this.#word(area, byteOffset), expected, checkedTimeout(given.timeout), given.signal);
    });
  }

  /** `wait` as a promise. It rejects with the signal's reason if aborted, and with EBADF if the mapping is closed. */
  waitAsync(
    byteOffset: number,
    expected: number,
    timeout?: number | WaitOptions,
    options?: WaitOptions,
  ): Promise<WaitResult> {
    const given = { ...options, ...waitOptions(timeout) };
    try {
      return this.#using(
        "wait on",
        (area) =>
          (this.#waits ??= new Waits()).start(
            this.#word(area, byteOffset),
            expected,
            checkedTimeout(given.timeout ?? Infinity),
            given.signal,
          ),
      );
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Wakes up to `count` waiters on the int32 at `byteOffset`, in any process. Gives how many it woke. */
  notify(byteOffset: number, count: number = Infinity): number {
    return this.#using("notify", (area) => futexWake(this.#word(area, byteOffset), count || 0));
  }

  /** Writes changes back to the object (msync). A read-only mapping drops its stray writes instead. */
  sync(): void {
    this.#using("sync", ({ start, length, sharing }) => {
      if (sharing === "read-only") madvise(start, length, ADVICE.indexOf("dontneed"));
      else msync(start, length);
    });
  }

  /** Says how the memory will be used (madvise). `dontneed` drops a private mapping's changes. */
  advise(advice: Advice): void {
    this.#using("advise on", ({ start, length }) => {
      if (!ADVICE.includes(advice)) throw new SystemError("EINVAL", `the advice is not one of ${ADVICE.join(", ")}`);
      madvise(start, length, ADVICE.indexOf(advice));
    });
  }

  /** Unmaps. A second call does nothing. */
  close(): void {
    const area = this.#area;
    if (!area) return;
    for (const action of this.#beforeClose ?? []) action();
    this.#area = undefined;
    this.#waits?.abandonAll(() =>
      new SystemError("EBADF", `Cannot wait on the mapping of ${this.#name}: it was closed`)
    );
    // What has taken a buffer over cannot be watched.
    if ([this.#buffer, ...this.#furtherBuffers ?? []].some(({ byteLength }) => byteLength === 0)) {
      area.isPointedAt = true;
    }
    if (this.#buffer.byteLength > 0 && !this.#isShared) runtime.detach(this.#buffer);
    // Another thread may be at work on a view, as zlib's is. It keeps that view, so the addresses go with the last one.
    area.release(true);
  }

  /** What `using` calls. */
  [Symbol.dispose](): void {
    this.close();
  }
}
