import { MAP, mapAnonymous, mmap, munmap, pageAlignedSharedBuffer, PROT } from "../../sys/process/memory.ts";
import { runtime } from "../../sys/runtime/runtime.ts";

/** How writes to a mapping behave. */
export type Sharing = "shared" | "private" | "read-only";

/** The most that closed mappings keep of the address space, apart from the latest one. */
const MOST_KEPT = { bytes: 4 * 2 ** 30, areas: 4096 } as const;

/**
 * The addresses behind one mapping.
 *
 * JavaScript has no read-only buffer, and a write to a read-only page would kill the process. So a read-only mapping
 * is seen through a private one, where a stray store only copies its page, with a shared twin for futexes.
 *
 * A SharedArrayBuffer cannot be made over given addresses, so an area that needs one is mapped over a WebAssembly
 * memory. The runtime frees that when it likes, and so such an area has a twin too.
 */
export class Area {
  /** Those that are closed, and whose buffers have not been collected. The oldest is first. */
  static readonly #kept = new Set<Area>();
  static #keptBytes = 0;

  readonly length: number;
  readonly sharing: Sharing;
  start = 0;
  /** Where futex calls go. */
  futexStart = 0;
  /** The one-page mapping of the hold that keeps its pool pages. */
  hold = 0;
  /** Set when something that cannot be taken back points into it. */
  isPointedAt = false;
  /** A buffer over it stays attached after `close`, so its addresses must stay until that has been collected. */
  staysInView = false;
  #isBorrowed = false;
  #isReleased = false;

  constructor(length: number, sharing: Sharing) {
    this.length = length;
    this.sharing = sharing;
  }

  /** Before anything is placed: makes the area lie in a new SharedArrayBuffer, which the caller must keep. */
  inSharedBuffer(): SharedArrayBuffer {
    const buffer = pageAlignedSharedBuffer(this.length);
    this.start = runtime.addressOf(new Uint8Array(buffer));
    this.#isBorrowed = true;
    return buffer;
  }

  /** The protection and flags that the rules are asked about. */
  static request(sharing: Sharing): { prot: number; flags: number } {
    return {
      prot: sharing === "read-only" ? PROT.READ : PROT.READ | PROT.WRITE,
      flags: sharing === "private" ? MAP.PRIVATE : MAP.SHARED,
    };
  }

  /** Maps a file at `at` bytes into the area. The first piece finds room for the whole, if it is not all of it. */
  place(at: number, length: number, fd: number, offset: number, map: typeof mmap = mmap): void {
    const put = (start: number, prot: number, flags: number) =>
      start === 0
        ? map(0, length, prot, flags, fd, offset)
        : map(start + at, length, prot, flags | MAP.FIXED, fd, offset) - at;
    const hasTwin = this.sharing === "read-only" || (this.#isBorrowed && this.sharing === "shared");
    if (length < this.length) {
      this.start ||= mapAnonymous(0, this.length, PROT.NONE);
      if (hasTwin) this.futexStart ||= mapAnonymous(0, this.length, PROT.NONE);
    }
    this.start = put(
      this.start,
      PROT.READ | PROT.WRITE,
      this.sharing === "shared" ? MAP.SHARED : MAP.PRIVATE | MAP.NORESERVE,
    );
    this.futexStart = hasTwin ? put(this.futexStart, Area.request(this.sharing).prot, MAP.SHARED) : this.start;
  }

  #letGo(keepsAddresses: boolean): void {
    const letGo = (start: number, stays: boolean) => {
      if (start !== 0 && stays) mapAnonymous(start, this.length, PROT.READ | PROT.WRITE);
      else if (start !== 0) munmap(start, this.length);
    };
    letGo(this.start, keepsAddresses || this.#isBorrowed || this.isPointedAt);
    if (this.futexStart !== this.start) letGo(this.futexStart, this.isPointedAt);
    if (this.hold !== 0) munmap(this.hold, 1);
  }

  /**
   * Lets go of the memory. The addresses stay, with harmless zeroes in them: for a while with `keepsAddresses`, and for
   * good where something that cannot be watched may point into them.
   */
  release(keepsAddresses: boolean): void {
    this.#letGo(keepsAddresses);
    this.#isReleased = true;
    if (keepsAddresses && !this.#isBorrowed && !this.isPointedAt && !this.staysInView) this.#keepAddresses();
  }

  /** The collector reports nothing to a loop that never yields, so the oldest go without its word. */
  #keepAddresses(): void {
    const kept = Area.#kept;
    for (const oldest of kept) {
      if (kept.size < MOST_KEPT.areas && Area.#keptBytes <= MOST_KEPT.bytes) break;
      oldest.#giveAddressesBack();
    }
    kept.add(this);
    Area.#keptBytes += this.length;
  }

  #giveAddressesBack(): void {
    if (!Area.#kept.delete(this)) return;
    Area.#keptBytes -= this.length;
    munmap(this.start, this.length);
  }

  /**
   * For when its buffer was collected. One that was never closed may have been transferred, or be shared with a thread
   * that lives on.
   */
  abandon(): void {
    if (this.#isReleased && this.staysInView && !this.isPointedAt) munmap(this.start, this.length);
    else if (this.#isReleased) this.#giveAddressesBack();
    else if (!this.#isBorrowed) this.#letGo(true);
    else if (this.futexStart !== this.start) munmap(this.futexStart, this.length);
  }

  /** Runs `build`, and releases what it has mapped if it fails. */
  building<T>(build: () => T): T {
    try {
      return build();
    } catch (error) {
      this.release(false);
      throw error;
    }
  }
}
