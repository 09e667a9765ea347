/** Which physical pages a mapping of typed memory, or QNX's MAP_PHYS, gets. */
import { MAP } from "../rules/constants.ts";
import type { MapPlan } from "../rules/decide.ts";
import type { OpenFile } from "./descriptor_table.ts";
import type { Machine } from "./machine.ts";
import { presentPages } from "./object.ts";
import type { Span } from "../ranges/range_tree.ts";

const ISA_LIMIT = 16 * 2 ** 20;
const DMA_BLOCK = 64 * 2 ** 10;

function contiguousRun(machine: Machine, flags: number, pages: number): Span | undefined {
  const end = Math.min(machine.physical.pageCount, flags & MAP.BELOW16M ? ISA_LIMIT / machine.pageSize : Infinity);
  const block = flags & MAP.NOX64K ? Math.max(1, DMA_BLOCK / machine.pageSize) : Infinity;
  for (let start = 0;;) {
    const run = machine.allocator.findRun([{ start, end }], pages);
    if (!run) return undefined;
    const into = run.start % block;
    if (into === 0 || into + pages <= block) return run;
    start = run.start - into + block;
  }
}

/** Undefined if there are too few. Nothing is held yet. */
export function choosePages(
  machine: Machine,
  plan: MapPlan,
  file: OpenFile | undefined,
  pages: number,
): Span[] | undefined {
  const start = machine.pageOf(plan.offset);
  if (file?.pool) return machine.allocator.choose(file.pool, file.tflag, start, pages);
  if (!(plan.flags & MAP.ANON)) {
    return start + pages <= machine.physical.pageCount ? [{ start, end: start + pages }] : undefined;
  }
  const run = contiguousRun(machine, plan.flags, pages);
  return run && [run];
}

/** Zeroes pages that have just been allocated. */
export function initialize(machine: Machine, { start, end }: Span, flags: number): void {
  for (const page of presentPages(machine.physical.pages, start, end)) {
    const mayKeep = machine.initOptional.delete(page) && flags & MAP.NOINIT;
    if (!mayKeep) machine.physical.pages.delete(page);
  }
}

/** Notes that pages are being freed with UNMAP_INIT_OPTIONAL. */
export function markInitOptional(machine: Machine, { start, end }: Span): void {
  for (const page of presentPages(machine.physical.pages, start, end)) machine.initOptional.add(page);
}
