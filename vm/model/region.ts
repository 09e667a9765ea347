import type { Rights } from "../rules/calls.ts";
import type { Descriptor } from "./descriptor_table.ts";
import type { Machine } from "./machine.ts";
import { type MemoryObject, type Pages, presentPages, snapshot } from "./object.ts";
import { Range, type Span } from "../ranges/range_tree.ts";

/** What one mmap made, and every piece cut from it shares. */
export interface Source {
  /** Undefined for private anonymous memory. */
  readonly object: MemoryObject | undefined;
  readonly shared: boolean;
  readonly rights: Rights;
  readonly flags: number;
  /** Its pages were paid for at mmap. Otherwise each private copy is paid for when it is made. */
  readonly reserved: boolean;
  /** It was copied at mmap, and no longer reads the object. */
  readonly detached: boolean;
  /** It keeps physical pages from being allocated. */
  readonly holds: boolean;
  /** The first page of the object that it may not reach. */
  readonly reach: number;
  readonly descriptor: Descriptor | undefined;
  /** A fork has given it to a second process. */
  inherited: boolean;
}

/** A run of pages with one source and one protection. */
export class Region extends Range {
  readonly machine: Machine;
  readonly source: Source;
  /** The page of the object that `start` shows. */
  firstPage: number;
  prot: number;
  locked = false;
  /** Its private pages, by page of the object. */
  #copies: Pages | undefined;

  constructor(machine: Machine, start: number, end: number, source: Source, firstPage: number, prot: number) {
    super(start, end);
    this.machine = machine;
    this.source = source;
    this.firstPage = firstPage;
    this.prot = prot;
  }

  /** The pages of the object that it shows. */
  get window(): Span {
    return { start: this.firstPage, end: this.firstPage + this.end - this.start };
  }

  get copies(): Pages | undefined {
    return this.#copies;
  }

  set copies(copies: Pages | undefined) {
    this.#copies = copies;
    if (copies && !this.source.detached) this.source.object?.copiers.add(this);
  }

  /** The pages of memory that it is charged for. */
  get charge(): number {
    return this.source.reserved ? this.end - this.start : this.#copies?.size ?? 0;
  }

  dropCopiesFrom(page: number): void {
    const before = this.charge;
    for (const index of presentPages(this.#copies!, page, this.window.end)) this.#copies!.delete(index);
    this.machine.freePages += before - this.charge;
  }

  /** Takes what it needs from the machine. */
  acquire(): void {
    const { object, holds } = this.source;
    this.machine.freePages -= this.charge;
    if (object) object.mappings++;
    if (holds) this.machine.allocator.hold(this.window);
  }

  release(): void {
    const { object, holds } = this.source;
    this.machine.freePages += this.charge;
    if (holds) this.machine.allocator.release(this.window);
    if (!object) return;
    object.copiers.delete(this);
    if (--object.mappings === 0) this.machine.freePages += object.charge;
  }

  /** Keeps the pages below `page`, and gives the rest as a new region. */
  cut(page: number): Region {
    const upper = new Region(this.machine, page, this.end, this.source, this.firstPage + page - this.start, this.prot);
    upper.locked = this.locked;
    this.end = page;
    if (this.source.object) this.source.object.mappings++;
    const all = this.#copies;
    if (!all) return upper;
    // Only the smaller side's pages move.
    const [small, large] = upper.end - page < page - this.start ? [upper, this] : [this, upper];
    const moved = presentPages(all, small.window.start, small.window.end);
    small.copies = new Map(moved.map((index) => [index, all.get(index)!]));
    for (const index of moved) all.delete(index);
    large.copies = all;
    return upper;
  }

  /** The same region, for a forked child. */
  clone(): Region {
    const twin = new Region(this.machine, this.start, this.end, this.source, this.firstPage, this.prot);
    twin.copies = this.#copies && snapshot(this.#copies, -Infinity, Infinity);
    this.source.inherited = true;
    return twin;
  }
}
