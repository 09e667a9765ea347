import type { Session } from "../../shm/store/session.ts";
import { type Fields, LAYOUT } from "../../shm/store/session_layout.ts";

const TOTALS = ["requests", "errors", "faults", "starts", "reaped"] as const;

/** What a server counts: requests by kind, and the totals. Requests for the control files are counted apart. */
export type CounterName = keyof Fields<"counters"> | keyof Fields<"moreCounters">;
export type RequestKind = Exclude<CounterName, typeof TOTALS[number]>;

export const REQUEST_KINDS = [...LAYOUT.counters.fields, ...LAYOUT.moreCounters.fields].filter((name) =>
  !(TOTALS as readonly string[]).includes(name)
) as RequestKind[];

export class Counters {
  readonly #cells: Float64Array;
  readonly #index: Map<string, number>;

  constructor(session: Session) {
    this.#cells = session.cells;
    this.#index = new Map(Object.entries({ ...session.record("counters"), ...session.record("moreCounters") }));
  }

  count(name: CounterName): void {
    this.#cells[this.#index.get(name)!]!++;
  }

  read(): Record<CounterName, number> {
    const counts = [...this.#index].map(([name, cell]) => [name, this.#cells[cell]!]);
    return Object.fromEntries(counts);
  }
}
