import type { Session } from "../shm/session.ts";

/** What a server counts: requests by kind, then the rest. Requests for the control files are counted apart. */
export const REQUEST_KINDS = [
  "lookup",
  "forget",
  "getattr",
  "setattr",
  "readlink",
  "symlink",
  "mknod",
  "mkdir",
  "unlink",
  "rmdir",
  "rename",
  "link",
  "open",
  "create",
  "read",
  "write",
  "release",
  "fallocate",
  "statfs",
  "readdir",
  "ioctl",
  "control",
  "other",
] as const;
const NAMES = [...REQUEST_KINDS, "requests", "errors", "faults", "starts", "reaped"] as const;

export type RequestKind = typeof REQUEST_KINDS[number];
export type CounterName = typeof NAMES[number];

const INDEX = new Map(NAMES.map((name, index) => [name, index]));

export class Counters {
  readonly #cells: Float64Array;

  constructor(session: Session) {
    const first = session.claim(NAMES.length);
    this.#cells = session.cells.subarray(first, first + NAMES.length);
  }

  count(name: CounterName): void {
    this.#cells[INDEX.get(name)!]!++;
  }

  read(): Record<CounterName, number> {
    return Object.fromEntries(NAMES.map((name, index) => [name, this.#cells[index]!])) as Record<CounterName, number>;
  }
}
