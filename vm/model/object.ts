import type { Span } from "../ranges/range_tree.ts";
import type { ObjectAttributes, ObjectKind } from "../rules/calls.ts";

/** One page's bytes. Once `shared`, it is never written again: whoever wants to write takes a copy. */
export interface Page {
  readonly bytes: Uint8Array;
  shared: boolean;
}

/** Pages by number. One that is missing is zero, so a sparse object costs nothing. */
export type Pages = Map<number, Page>;

/** The page `index` of `pages`, ready to be written. A missing one starts as `original`, or as zeroes. */
export function writablePage(pages: Pages, index: number, pageSize: number, original?: Page): Uint8Array {
  const page = pages.get(index);
  if (page && !page.shared) return page.bytes;
  const bytes = (page ?? original)?.bytes.slice() ?? new Uint8Array(pageSize);
  pages.set(index, { bytes, shared: false });
  return bytes;
}

/** The numbers of the pages that exist from `start` up to `end`, found the cheaper way. */
export function presentPages(pages: Pages, start: number, end: number): number[] {
  if (pages.size <= end - start) return [...pages.keys()].filter((index) => index >= start && index < end);
  return Array.from({ length: Math.max(0, end - start) }, (_, i) => start + i).filter((index) => pages.has(index));
}

/** A copy of a range of pages that costs nothing until either side writes. */
export function snapshot(pages: Pages, start: number, end: number): Pages {
  return new Map(
    presentPages(pages, start, end).map((index) => {
      const page = pages.get(index)!;
      page.shared = true;
      return [index, page];
    }),
  );
}

/** Calls `visit` for each page that `length` bytes from `position` touch. `done` counts the bytes before it. */
export function eachPage(
  position: bigint,
  length: number,
  pageSize: number,
  visit: (index: number, within: number, done: number, count: number) => void,
): void {
  let [index, within] = [Number(position / BigInt(pageSize)), Number(position % BigInt(pageSize))];
  for (let done = 0; done < length; index++, within = 0) {
    const count = Math.min(pageSize - within, length - done);
    visit(index, within, done, count);
    done += count;
  }
}

/** Something that can be mapped. */
export class MemoryObject {
  readonly kind: ObjectKind;
  readonly attributes: ObjectAttributes;
  readonly pages: Pages = new Map();
  /** What MAP_NOSYNCFILE mappings have stored. */
  readonly unsynced: Pages = new Map();
  /** The mappings that hold private copies of its pages. */
  readonly copiers = new Set<{ dropCopiesFrom(page: number): void }>();
  readonly #pageSize: number;
  #size = 0n;
  /** Its size in whole pages. */
  pageCount = 0;
  /** How many regions map it now. */
  mappings = 0;
  everMapped = false;
  refusedSize = 0n;
  /** What ftruncate and shm_ctl have done to it. */
  isSized: boolean;
  isSpecial = false;
  isSealed = false;
  /** The pages of physical memory that shm_ctl has given it, and holds for it while it has a reference. */
  placement: readonly Span[] | undefined;
  /** Its name, descriptors and handles. */
  references = 0;
  /** The pages of memory that it is charged for. Only shared anonymous memory is. */
  charge = 0;
  atime = 0;
  mtime = 0;
  ctime = 0;

  constructor(kind: ObjectKind, pageSize: number, size: bigint, attributes: ObjectAttributes = {}) {
    this.kind = kind;
    this.#pageSize = pageSize;
    this.attributes = attributes;
    this.isSized = size > 0n;
    this.#setSize(size);
  }

  get size(): bigint {
    return this.#size;
  }

  #setSize(size: bigint): void {
    this.#size = size;
    this.pageCount = Number((size + BigInt(this.#pageSize - 1)) / BigInt(this.#pageSize));
  }

  /** Zeroes the rest of the last page. */
  clearTail(): void {
    const used = Number(this.#size % BigInt(this.#pageSize));
    const last = this.pageCount - 1;
    if (used > 0 && this.pages.has(last)) writablePage(this.pages, last, this.#pageSize).fill(0, used);
  }

  resize(size: bigint): void {
    const [before, pagesBefore] = [this.#size, this.pageCount];
    this.#setSize(size);
    if (size > before) return;
    for (const pages of [this.pages, this.unsynced]) {
      for (const index of presentPages(pages, this.pageCount, pagesBefore)) pages.delete(index);
    }
    for (const copier of this.copiers) copier.dropCopiesFrom(this.pageCount);
    this.clearTail();
  }

  read(position: bigint, length: number): Uint8Array {
    const left = this.#size - position;
    const bytes = new Uint8Array(left <= 0n ? 0 : Math.min(length, Number(left)));
    eachPage(position, bytes.length, this.#pageSize, (index, within, done, count) => {
      const page = this.pages.get(index);
      if (page) bytes.set(page.bytes.subarray(within, within + count), done);
    });
    return bytes;
  }

  /** The range must lie within the object. */
  write(position: bigint, bytes: Uint8Array): void {
    eachPage(position, bytes.length, this.#pageSize, (index, within, done, count) => {
      writablePage(this.pages, index, this.#pageSize).set(bytes.subarray(done, done + count), within);
    });
  }
}
