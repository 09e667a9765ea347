/** Which physical pages a mapping of typed memory, or QNX's MAP_PHYS, gets. */
import { choosePhysical } from "../pools/physical.ts";
import type { Span } from "../ranges/range_tree.ts";
import { slice } from "../ranges/spans.ts";
import { MAP } from "../rules/constants.ts";
import type { MapPlan } from "../rules/decide.ts";
import type { OpenFile } from "./descriptor_table.ts";
import type { Machine } from "./machine.ts";
import { presentPages } from "./object.ts";

/** Undefined if there are too few. Nothing is held yet. */
export function choosePages(
  machine: Machine,
  plan: Pick<MapPlan, "flags" | "offset">,
  file: OpenFile | undefined,
  pages: number,
): Span[] | undefined {
  const start = machine.pageOf(plan.offset);
  if (file?.object.placement) return slice(file.object.placement, start, pages);
  if (file?.pool) return machine.allocator.choose(file.pool, file.tflag, start, pages);
  const request = { flags: plan.flags, firstPage: start, pages, pageSize: machine.pageSize };
  return choosePhysical(machine.allocator, [{ start: 0, end: machine.physical.pageCount }], request);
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
