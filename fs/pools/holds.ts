/**
 * Who keeps which pool pages from being allocated.
 *
 * A hold is an open file. The client maps one page of it and closes it, so the kernel keeps it exactly as long as that
 * mapping: across fork, until munmap, exec or any kind of exit. The driver then releases it. No pid is trusted.
 */
import type { Rows } from "../../shm/store/session.ts";
import { fieldsOf } from "../../shm/store/session_layout.ts";
import { SystemError } from "../../sys/base/errno.ts";
import { randomToken } from "../../sys/process/identity.ts";
import { Allocator, holdsPages } from "../../vm/pools/allocator.ts";
import type { Span } from "../../vm/ranges/range_tree.ts";
import { subtract } from "../../vm/ranges/spans.ts";
import { TYPED } from "../../vm/rules/constants.ts";
import type { Board } from "../state/board.ts";
import type { ObjectRecord } from "../state/objects.ts";
import { attachPool } from "./pool_files.ts";

const FIELD = fieldsOf("holds");

interface Row extends Span {
  readonly row: number;
}

/** A hold, or an object that shm_ctl has placed. Such an object's id here is the negative of its record's. */
interface Holder {
  readonly id: number;
  readonly uid: number;
  tflag: number;
  /** The process that made it. */
  pid: number;
}

export interface Hold extends Holder {
  /** What a client must show to name it. 0 while the open file is no hold. */
  secret: number;
}

/** Finds by their ids what the driver knows. */
export interface Holders {
  hold(id: number): Hold | undefined;
  object(id: number): ObjectRecord | undefined;
}

const NO_SPANS: readonly Span[] = [];

export class Holds {
  readonly allocator = new Allocator();
  readonly #rows: Rows;
  readonly #holders: Holders;
  readonly #board: Board;
  /** In order of address, which is the order they are mapped in. */
  readonly #spans = new Map<Holder, Row[]>();
  readonly #placed = new Map<ObjectRecord, Holder>();

  constructor(rows: Rows, holders: Holders, board: Board) {
    this.#rows = rows;
    this.#holders = holders;
    this.#board = board;
    for (const row of rows.load().sort((a, b) => rows.get(a, FIELD.start) - rows.get(b, FIELD.start))) {
      const id = rows.get(row, FIELD.handle);
      const record = id < 0 ? holders.object(-id) : undefined;
      const holder = record ? this.#holderOf(record) : holders.hold(id);
      if (holder) this.#enter(holder, { row, start: rows.get(row, FIELD.start), end: rows.get(row, FIELD.end) });
      else rows.remove(row);
    }
    for (const [record, holder] of this.#placed) this.#attach(record, holder);
  }

  #holderOf(record: ObjectRecord): Holder {
    if (!this.#placed.has(record)) {
      this.#placed.set(record, { id: -record.id, tflag: TYPED.ALLOCATE, uid: record.owner?.uid ?? 0, pid: 0 });
    }
    return this.#placed.get(record)!;
  }

  #attach(record: ObjectRecord, holder: Holder): void {
    const spans = this.spansOf(holder).map(({ start, end }) => ({ start, end }));
    attachPool(this.#board, record, { name: "", spans, ownSpans: spans, parts: [] });
  }

  /** Gives an object the pages of `hold`, for as long as it has a name or is open. Each mapping holds its own. */
  place(record: ObjectRecord, hold: Hold): void {
    this.assign(this.#holderOf(record), this.spansOf(hold));
    this.#attach(record, this.#holderOf(record));
  }

  /** Call when an object has lost its last name and its last descriptor. */
  unplace(record: ObjectRecord): void {
    const holder = this.#placed.get(record);
    if (!holder) return;
    this.release(holder);
    this.#placed.delete(record);
    attachPool(this.#board, record, undefined);
  }

  #enter(hold: Holder, span: Row): void {
    if (!this.#spans.has(hold)) this.#spans.set(hold, []);
    this.#spans.get(hold)!.push(span);
    if (holdsPages(hold.tflag)) this.allocator.hold(span);
  }

  /** It is the same array until they change. */
  spansOf(hold: Holder): readonly Span[] {
    return this.#spans.get(hold) ?? NO_SPANS;
  }

  /** The holds that keep pages from being allocated. */
  *all(): Generator<[Holder, readonly Span[]]> {
    for (const entry of this.#spans) if (holdsPages(entry[0].tflag)) yield entry;
  }

  /** Gives a hold these spans in place of its own. If the table is full, it keeps its own. */
  assign(hold: Holder, spans: readonly Span[]): void {
    const rows: Row[] = [];
    try {
      for (const { start, end } of spans) rows.push({ row: this.#rows.add(hold.id, start, end), start, end });
    } catch (error) {
      for (const { row } of rows) this.#rows.remove(row);
      throw error;
    }
    this.release(hold);
    for (const row of rows) this.#enter(hold, row);
  }

  release(hold: Holder): void {
    for (const span of this.#spans.get(hold) ?? []) {
      if (holdsPages(hold.tflag)) this.allocator.release(span);
      this.#rows.remove(span.row);
    }
    this.#spans.delete(hold);
  }

  /** Makes an open file a hold: an empty one, or a copy of `original`. */
  begin(hold: Hold, original: Hold | undefined, pid: number): void {
    if (hold.secret !== 0) throw new SystemError("EINVAL", "it is a hold already");
    hold.secret = randomToken() + 1;
    hold.pid = pid;
    if (!original) return;
    hold.tflag = original.tflag;
    this.assign(hold, this.spansOf(original));
  }

  /** The hold that a client names. Only one that it was told the secret of will do. */
  named(id: number, secret: number): Hold | undefined {
    const hold = this.#holders.hold(id);
    return secret !== 0 && hold?.secret === secret ? hold : undefined;
  }

  drop(hold: Hold, cut: Span): void {
    this.assign(hold, subtract(this.spansOf(hold), cut));
  }
}
