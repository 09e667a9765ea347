import { RangeTree, type Span } from "../ranges/range_tree.ts";
import type { Target } from "../rules/calls.ts";
import { MAP, PROT } from "../rules/constants.ts";
import type { MapPlan } from "../rules/decide.ts";
import { GAP_ABOVE } from "../rules/posix.ts";
import type { Machine } from "./machine.ts";
import { Region, type Source } from "./region.ts";

/** Where a process's data lies, on a system whose mappings go over it. */
const DATA_SPACE = { start: 0x10000000n, end: 0x20000000n } as const;
const STACK_SHARE = 1 / 256;
const MAX_STACK_STEP = 8 * 2 ** 20;

const cut = (region: Region, page: number) => region.cut(page);

function zeroes(): Source {
  return {
    object: undefined,
    shared: false,
    rights: { sharesFile: false, writable: true, qshrmemctl: 1 },
    flags: 0,
    reserved: false,
    detached: false,
    holds: false,
    reach: Infinity,
    descriptor: undefined,
    inherited: false,
  };
}

/** One process's regions. */
export class AddressSpace {
  readonly regions = new RangeTree<Region>();
  readonly #machine: Machine;
  readonly #data: Span;
  lockedPages = 0;
  locksFuture = false;

  constructor(machine: Machine) {
    this.#machine = machine;
    this.#data = { start: machine.pageOf(DATA_SPACE.start), end: machine.pageOf(DATA_SPACE.end) };
  }

  all(): Region[] {
    return this.regions.within(0, Infinity);
  }

  /** Empties it, as for a new program or, if not `running`, for good. */
  reset(running: boolean): void {
    this.clear(0, Infinity);
    this.locksFuture = false;
    if (running) this.unmap(this.#data.start, this.#data.end);
  }

  add(region: Region): void {
    this.regions.insert(region);
    region.acquire();
    if (region.locked) this.lockedPages += region.end - region.start;
  }

  /** The regions of a span, cut so that none crosses its ends. */
  isolate(start: number, end: number): Region[] {
    const found = this.regions.within(start, end);
    if (found.length === 0 || (found[0]!.start >= start && found.at(-1)!.end <= end)) return found;
    this.regions.split(start, cut);
    this.regions.split(end, cut);
    return this.regions.within(start, end);
  }

  #remove(region: Region): void {
    this.regions.remove(region);
    region.release();
    if (region.locked) this.lockedPages -= region.end - region.start;
  }

  clear(start: number, end: number): void {
    for (const region of this.isolate(start, end)) this.#remove(region);
  }

  /** What munmap leaves: a hole, or zeroes where mappings lie over the data. */
  unmap(start: number, end: number): void {
    this.clear(start, end);
    if (!this.#machine.profile.traits.overlaysData || start === end) return;
    this.add(new Region(this.#machine, start, end, zeroes(), start, PROT.READ | PROT.WRITE));
  }

  setLocked(locked: boolean): void {
    this.lockedPages = 0;
    for (const region of this.all()) {
      region.locked = locked;
      if (locked) this.lockedPages += region.end - region.start;
    }
  }

  target(start: number, end: number): Target {
    const regions = this.regions.within(start, end);
    return {
      occupied: regions.length > 0,
      dataSpace: start >= this.#data.start && end <= this.#data.end,
      shared: regions.some(({ source }) => source.shared && source.inherited),
    };
  }

  /**
   * Where a mapping goes: at its hint or the nearest room above it, or else high up, short of where a stack would be.
   */
  place(plan: MapPlan, pages: number): number | undefined {
    const { lowestPage, pageLimit } = this.#machine;
    const hint = this.#machine.pageOf(plan.addr);
    if (plan.fixed) return hint;
    const near = hint === 0
      ? undefined
      : plan.flags & MAP.BELOW
      ? this.regions.findGap(lowestPage, Math.min(hint, pageLimit), pages, true)
      : this.regions.findGap(Math.max(hint, lowestPage), pageLimit, pages, false);
    const room = this.#machine.profile.traits.leavesRoom ? GAP_ABOVE / this.#machine.pageSize : 0;
    return near ??
      this.regions.findGap(lowestPage, pageLimit - Math.floor(pageLimit * STACK_SHARE), pages + room, true) ??
      this.regions.findGap(lowestPage, pageLimit, pages, true);
  }

  /** The region that an access to `page` uses. One that grows down is extended to it. */
  reach(page: number): Region | undefined {
    const region = this.regions.from(page);
    if (!region || region.start <= page) return region;
    const { freePages, lowestPage, pageSize } = this.#machine;
    const step = region.start - page;
    const grows = region.source.flags & MAP.GROWSDOWN && !region.source.object;
    if (!grows || page < lowestPage || step > Math.min(freePages, MAX_STACK_STEP / pageSize)) return undefined;
    this.#remove(region);
    region.start -= step;
    region.firstPage -= step;
    this.add(region);
    return region;
  }
}
