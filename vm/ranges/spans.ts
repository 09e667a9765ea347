/** Sets of pages, as lists of spans. */
import type { Span } from "./range_tree.ts";

export function pagesIn(spans: readonly Span[]): number {
  return spans.reduce((sum, { start, end }) => sum + end - start, 0);
}

/** In order, with spans that touch joined. */
export function union(spans: readonly Span[]): Span[] {
  const joined: Span[] = [];
  for (const span of [...spans].sort((a, b) => a.start - b.start)) {
    const last = joined.at(-1);
    if (last && span.start <= last.end) {
      joined[joined.length - 1] = { start: last.start, end: Math.max(last.end, span.end) };
    } else joined.push({ start: span.start, end: span.end });
  }
  return joined;
}

export function intersect(some: readonly Span[], others: readonly Span[]): Span[] {
  const common: Span[] = [];
  for (const a of some) {
    for (const b of others) {
      const [start, end] = [Math.max(a.start, b.start), Math.min(a.end, b.end)];
      if (start < end) common.push({ start, end });
    }
  }
  return common;
}

export function subtract(spans: readonly Span[], cut: Span): Span[] {
  return intersect(spans, [{ start: -Infinity, end: cut.start }, { start: cut.end, end: Infinity }]);
}

/** `count` pages from position `first` of the spans laid end to end. */
export function slice(spans: readonly Span[], first: number, count: number): Span[] {
  const parts: Span[] = [];
  let position = 0;
  for (const { start, end } of spans) {
    const from = start + Math.max(0, first - position);
    const to = Math.min(end, start + first + count - position);
    if (from < to) parts.push({ start: from, end: to });
    position += end - start;
  }
  return parts;
}

/** Where `page` is in the spans laid end to end. */
export function positionOf(spans: readonly Span[], page: number): number {
  return pagesIn(intersect(spans, [{ start: 0, end: page }]));
}
