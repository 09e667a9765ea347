import { MAP, mapAnonymous, mmap, munmap, PROT } from "../../sys/process/memory.ts";

/** How a mapping's stores behave. */
export type Sharing = "shared" | "private" | "read-only";

/**
 * The addresses behind one mapping.
 *
 * JavaScript has no read-only buffer, and a store to a read-only page would kill the process. So a read-only mapping
 * is seen through a private one, where a stray store only copies its page, with a shared twin for futexes.
 */
export class Area {
  readonly length: number;
  readonly sharing: Sharing;
  start = 0;
  /** Where futex calls go. */
  futexStart = 0;
  /** The one-page mapping of the hold that keeps its pool pages. */
  hold = 0;

  constructor(length: number, sharing: Sharing) {
    this.length = length;
    this.sharing = sharing;
  }

  /** The protection and flags that the rules are asked about. */
  static request(sharing: Sharing): { prot: number; flags: number } {
    return {
      prot: sharing === "read-only" ? PROT.READ : PROT.READ | PROT.WRITE,
      flags: sharing === "private" ? MAP.PRIVATE : MAP.SHARED,
    };
  }

  /** Maps a file at `at` bytes into the area. The first piece finds room for the whole, if it is not all of it. */
  place(at: number, length: number, fd: number, offset: number): void {
    const put = (start: number, prot: number, flags: number) =>
      start === 0
        ? mmap(0, length, prot, flags, fd, offset)
        : mmap(start + at, length, prot, flags | MAP.FIXED, fd, offset) - at;
    const hasTwin = this.sharing === "read-only";
    if (this.start === 0 && length < this.length) {
      this.start = mapAnonymous(0, this.length, PROT.NONE);
      if (hasTwin) this.futexStart = mapAnonymous(0, this.length, PROT.NONE);
    }
    this.start = put(
      this.start,
      PROT.READ | PROT.WRITE,
      this.sharing === "shared" ? MAP.SHARED : MAP.PRIVATE | MAP.NORESERVE,
    );
    this.futexStart = hasTwin ? put(this.futexStart, PROT.READ, MAP.SHARED) : this.start;
  }

  /** Lets go of the memory. If some buffer may still point here, the addresses stay, with harmless zeroes in them. */
  release(mayBeViewed: boolean): void {
    if (this.start !== 0 && mayBeViewed) mapAnonymous(this.start, this.length, PROT.READ | PROT.WRITE);
    else if (this.start !== 0) munmap(this.start, this.length);
    if (this.futexStart !== 0 && this.futexStart !== this.start) munmap(this.futexStart, this.length);
    if (this.hold !== 0) munmap(this.hold, 1);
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
