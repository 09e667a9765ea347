import { TYPED } from "../rules/constants.ts";
import type { Pool } from "./pools.ts";
import { Range, RangeTree, type Span } from "../ranges/range_tree.ts";
import { pagesIn, slice, union } from "../ranges/spans.ts";

class Held extends Range {
  holders = 1;
}

function cut(lower: Held, page: number): Held {
  const upper = new Held(page, lower.end);
  upper.holders = lower.holders;
  lower.end = page;
  return upper;
}

/** What is free in a pool, in pages. */
export interface Vacancy {
  readonly free: number;
  readonly largestRun: number;
  readonly runs: readonly Span[];
}

/** Counts who holds each page of the space that pools lie in. A page is free when nobody does. */
export class Allocator {
  readonly #held = new RangeTree<Held>();

  hold({ start, end }: Span): void {
    for (const run of this.#exactly(start, end)) run.holders++;
    for (const gap of this.#held.gaps(start, end)) this.#held.insert(new Held(gap.start, gap.end));
  }

  release({ start, end }: Span): void {
    const runs = this.#exactly(start, end);
    if (pagesIn(runs) !== end - start) throw new Error(`Broken invariant: pages ${start}..${end} are not all held`);
    for (const run of runs) if (--run.holders === 0) this.#held.remove(run);
  }

  #exactly(start: number, end: number): Held[] {
    this.#held.split(start, cut);
    this.#held.split(end, cut);
    return this.#held.within(start, end);
  }

  /** The lowest free run of `pages` within one of `spans`. */
  findRun(spans: readonly Span[], pages: number): Span | undefined {
    for (const span of spans) {
      const start = this.#held.findGap(span.start, span.end, pages, false);
      if (start !== undefined) return { start, end: start + pages };
    }
    return undefined;
  }

  /**
   * The pages that a mapping of `pool` would get, in the order they are mapped, or undefined if there are too few.
   * Nothing is held yet. An allocation spares the pools nested in `pool` for as long as it can.
   */
  choose(pool: Pool, tflag: number, firstPage: number, pages: number): Span[] | undefined {
    if (tflag !== TYPED.ALLOCATE && tflag !== TYPED.ALLOCATE_CONTIG) return slice(pool.spans, firstPage, pages);
    for (const spans of [pool.ownSpans, pool.spans]) {
      const run = this.findRun(spans, pages);
      if (run) return [run];
      if (tflag === TYPED.ALLOCATE_CONTIG) continue;
      const fragments = slice(this.#freeRuns(spans).reverse(), 0, pages);
      if (pagesIn(fragments) === pages) return union(fragments);
    }
    return undefined;
  }

  #freeRuns(spans: readonly Span[]): Span[] {
    return spans.flatMap(({ start, end }) => this.#held.gaps(start, end));
  }

  vacancy(pool: Pool): Vacancy {
    const runs = this.#freeRuns(pool.spans);
    return {
      free: pagesIn(runs),
      largestRun: runs.reduce((most, run) => Math.max(most, run.end - run.start), 0),
      runs,
    };
  }

  /** The most pages that one mmap with `tflag` could allocate now. */
  available(pool: Pool, tflag: number): number {
    const { free, largestRun } = this.vacancy(pool);
    return tflag === TYPED.ALLOCATE_CONTIG ? largestRun : free;
  }
}

/** Whether a mapping made with `tflag` keeps its pages from being allocated. */
export function holdsPages(tflag: number): boolean {
  return tflag !== TYPED.MAP_ALLOCATABLE;
}
