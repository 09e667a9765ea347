/** Which pages QNX's MAP_PHYS gets, in the model and on a mount. */
import type { Span } from "../ranges/range_tree.ts";
import { intersect } from "../ranges/spans.ts";
import { MAP } from "../rules/constants.ts";
import type { Allocator } from "./allocator.ts";

const ISA_LIMIT = 16 * 2 ** 20;
const DMA_BLOCK = 64 * 2 ** 10;

export interface PhysicalRequest {
  /** Those of mmap. Without MAP_ANON, the pages from `firstPage` on are wanted. */
  readonly flags: number;
  readonly firstPage: number;
  readonly pages: number;
  readonly pageSize: number;
}

function freeRun(
  allocator: Allocator,
  { start, end }: Span,
  { flags, pages, pageSize }: PhysicalRequest,
): Span | undefined {
  const block = flags & MAP.NOX64K ? Math.max(1, DMA_BLOCK / pageSize) : Infinity;
  for (;;) {
    const run = allocator.findRun([{ start, end }], pages);
    if (!run) return undefined;
    const into = run.start % block;
    if (into === 0 || into + pages <= block) return run;
    start = run.start - into + block;
  }
}

/** One run within one of `memory`, of which the first is preferred. Undefined if there is none. Nothing is held yet. */
export function choosePhysical(
  allocator: Allocator,
  memory: readonly Span[],
  request: PhysicalRequest,
): Span[] | undefined {
  const { flags, firstPage: start, pages, pageSize } = request;
  if (!(flags & MAP.ANON)) {
    return memory.some((span) => span.start <= start && start + pages <= span.end)
      ? [{ start, end: start + pages }]
      : undefined;
  }
  const reach = { start: 0, end: flags & MAP.BELOW16M ? ISA_LIMIT / pageSize : Infinity };
  for (const span of memory.flatMap((span) => intersect([span], [reach]))) {
    const run = freeRun(allocator, span, request);
    if (run) return [run];
  }
  return undefined;
}
