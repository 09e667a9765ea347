/**
 * Where everything lies in a session. A server reads what a server of an earlier release left, so a region is never
 * changed or moved. A new version adds regions at the end, in which 0 must mean what the versions before it meant.
 */

export interface Region {
  /** The names of one row's cells. */
  readonly fields: readonly string[];
  readonly rows: number;
  /** The cells before the first row. */
  readonly lead: number;
}

export const CELL_BYTES = Float64Array.BYTES_PER_ELEMENT;

const rows = <const Fields extends readonly string[]>(count: number, ...fields: Fields) => ({
  fields,
  rows: count,
  lead: 0,
});
const record = <const Fields extends readonly string[]>(...fields: Fields) => rows(1, ...fields);
const bytes = (length: number) => rows(length / CELL_BYTES, "bytes");
/** The one cell before the rows counts how many have ever been used. */
const table = <const Fields extends readonly string[]>(count: number, ...fields: Fields) => ({
  ...rows(count, "isUsed", ...fields),
  lead: 1,
});

/** The largest transfer, and room for its headers. */
const MESSAGE_BYTES = 2 ** 20 + 2 ** 16;
/** The limit on names, and room for removed directories and pools. */
const NODE_ROWS = 2 ** 20 + 2 ** 18;
/** How many events are remembered, and the room for each. */
export const EVENT_RING = { events: 4096, bytes: 2048 } as const;

// deno-fmt-ignore
const VERSION_1 = {
  undo: record("length"),
  undoLog: rows(2 ** 20, "cell", "value"),
  request: bytes(MESSAGE_BYTES),
  reply: bytes(MESSAGE_BYTES),
  inFlight: record("answered", "replays"),
  postponed: table(2 ** 16, "unique", "length"),
  connection: record("device", "initialized", "passthrough", "lastBacking"),
  counters: record(
    "lookup", "forget", "getattr", "setattr", "readlink", "symlink", "mknod", "mkdir", "unlink", "rmdir", "rename",
    "link", "open", "create", "read", "write", "release", "fallocate", "statfs", "readdir", "ioctl", "control", "other",
    "requests", "errors", "faults", "starts", "reaped",
  ),
  liveOptions: record("changed", "qshrmemctl", "orphans", "grace"),
  volume: record("started"),
  events: record("sequence", "refusals"),
  handles: table(2 ** 20, "node", "mode", "access", "uid", "pid", "qshrmemctl", "tflag", "secret"),
  nodes: table(
    NODE_ROWS,
    "ino", "birth", "type", "lookups", "backingId", "mark", "exposed", "atimeSec", "atimeNsec", "uid", "gid",
  ),
  holds: table(2 ** 20, "handle", "start", "end"),
  namespace: record("exchanging"),
};

const ADDED_IN_2 = {
  /** The flags that INIT was answered with. */
  agreed: record("flags"),
  moreCounters: record("xattr", "flock"),
  /** One row for each of `nodes`. */
  nodeExtras: rows(
    NODE_ROWS,
    "refusedSize",
    "attributeBytes",
    "makerPid",
    "makerStart",
    "quota",
    "tenant",
    "isExempt",
    "hasFixedMode",
    "sizing",
  ),
  /** One row for each of `postponed`. */
  postponedExtras: rows(2 ** 16, "replays"),
  liveSize: record("isChanged", "size"),
  /** The heartbeat. The fields' names are part of the format's fingerprint, so they cannot change. */
  watchdog: record("pulse", "isAsleep"),
  eventTexts: bytes(EVENT_RING.events * EVENT_RING.bytes),
  attributes: record("everSet"),
  flocks: table(2 ** 20, "node", "handle", "isExclusive", "pid"),
  grants: table(2 ** 16, "secret", "node", "pid", "start", "creator", "access", "options", "isTaken"),
};

export const SESSION_VERSION = 2;
export const LAYOUT = { ...VERSION_1, ...ADDED_IN_2 };

export type RegionName = keyof typeof LAYOUT;
export type Fields<Name extends RegionName> = Record<typeof LAYOUT[Name]["fields"][number], number>;

/** Each field's place in a row, counted from `first`. */
export function fieldsOf<Name extends RegionName>(name: Name, first = 0): Fields<Name> {
  return Object.fromEntries(LAYOUT[name].fields.map((field, index) => [field, first + index])) as Fields<Name>;
}

export const cellsIn = ({ fields, rows, lead }: Region): number => lead + rows * fields.length;

/** Tells two layouts apart that were given the same version by mistake. */
export function fingerprint(layout: object): number {
  return [...JSON.stringify(layout)].reduce((hash, letter) => Math.imul(hash ^ letter.charCodeAt(0), 0x01000193), 1);
}

/** The versions that this server reads, with the fingerprints that their servers left. Version 1 left none. */
export const READABLE: Readonly<Record<number, number>> = { 1: 0, 2: fingerprint(LAYOUT) };
