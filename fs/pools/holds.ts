/**
 * Who keeps which pool pages from being allocated.
 *
 * A hold is an open file. The client maps one page of it and closes it, so the kernel keeps it exactly as long as that
 * mapping: across fork, until munmap, exec or any kind of exit. Its release then frees the pages. No pid is trusted.
 */
import { Table } from "../../shm/store/session.ts";
import { fieldsOf } from "../../shm/store/session_layout.ts";
import { SystemError } from "../../sys/base/errno.ts";
import { randomToken } from "../../sys/process/identity.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { processOfThread } from "../../sys/process/proc.ts";
import { Allocator, holdsPages } from "../../vm/pools/allocator.ts";
import type { Span } from "../../vm/ranges/range_tree.ts";
import { pagesIn, subtract } from "../../vm/ranges/spans.ts";
import { TYPED } from "../../vm/rules/constants.ts";
import type { Handle } from "../state/handles.ts";
import { Node } from "../state/node.ts";
import type { Caller } from "../state/requests.ts";
import { LARGE_BYTES } from "../state/usage.ts";
import type { Volume } from "../state/volume.ts";
import { finish, Postpone, type Steps } from "../state/waiting.ts";
import type { PoolFiles } from "./pool_files.ts";

type Needs = Pick<Volume, "tasks" | "handles" | "lifetimes" | "session" | "tree">;

const FIELD = fieldsOf("holds");

interface Row extends Span {
  readonly row: number;
}

/** An open file, or an object that shm_ctl has placed. Such an object's id here is the negative of its node's id. */
type Holder = Pick<Handle, "id" | "tflag" | "uid" | "pid">;

export class Holds {
  readonly allocator = new Allocator();
  readonly #volume: Needs;
  readonly #files: PoolFiles;
  readonly #table: Table;
  /** In order of address, which is the order they are mapped in. */
  readonly #spans = new Map<Holder, Row[]>();
  readonly #zeroed = new WeakSet<Holder>();
  readonly #placed = new Map<Node, Holder>();

  constructor(volume: Needs, files: PoolFiles) {
    this.#volume = volume;
    this.#files = files;
    this.#table = new Table(volume.session, "holds", "runs of pool pages");
    const field = (row: number, index: number) => volume.session.get(row + index);
    for (const row of this.#table.load().sort((a, b) => field(a, FIELD.start) - field(b, FIELD.start))) {
      const id = field(row, FIELD.handle);
      const node = volume.tree.find(-id);
      if (id < 0 && !node) this.#table.remove(row);
      else {this.#enter(node ? this.#holderOf(node) : volume.handles.get(id), {
          row,
          start: field(row, FIELD.start),
          end: field(row, FIELD.end),
        });}
    }
    for (const [node, holder] of this.#placed) this.#attach(node, holder);
    volume.lifetimes.whenUnused = (node) => this.#unplace(node);
  }

  #holderOf(node: Node): Holder {
    if (!this.#placed.has(node)) {
      this.#placed.set(node, { id: -node.id, tflag: TYPED.ALLOCATE, uid: node.owner.uid, pid: 0 });
    }
    return this.#placed.get(node)!;
  }

  #attach(node: Node, holder: Holder): void {
    const spans = this.spansOf(holder).map(({ start, end }) => ({ start, end }));
    this.#files.attach(node, { name: "", spans, ownSpans: spans, parts: [] });
  }

  /** Gives an object the pages of `hold`, for as long as it has a name or is open. Each mapping holds its own. */
  place(node: Node, hold: Handle): void {
    this.assign(this.#holderOf(node), this.spansOf(hold));
    this.#attach(node, this.#holderOf(node));
  }

  #unplace(node: Node): void {
    const holder = this.#placed.get(node);
    if (!holder) return;
    this.release(holder);
    this.#placed.delete(node);
    this.#files.attach(node, undefined);
  }

  #enter(hold: Holder, span: Row): void {
    if (!this.#spans.has(hold)) this.#spans.set(hold, []);
    this.#spans.get(hold)!.push(span);
    if (holdsPages(hold.tflag)) this.allocator.hold(span);
  }

  spansOf(hold: Holder): readonly Span[] {
    return this.#spans.get(hold) ?? [];
  }

  /** The holds that keep pages from being allocated. */
  all(): [Holder, readonly Span[]][] {
    return [...this.#spans].filter(([hold]) => holdsPages(hold.tflag));
  }

  /** Gives a hold these spans in place of its own. If the table is full, it keeps its own. */
  assign(hold: Holder, spans: readonly Span[]): void {
    const rows: Row[] = [];
    try {
      for (const { start, end } of spans) rows.push({ row: this.#table.add(hold.id, start, end), start, end });
    } catch (error) {
      for (const { row } of rows) this.#table.remove(row);
      throw error;
    }
    this.release(hold);
    for (const row of rows) this.#enter(hold, row);
  }

  release(hold: Holder): void {
    for (const span of this.#spans.get(hold) ?? []) {
      if (holdsPages(hold.tflag)) this.allocator.release(span);
      this.#table.remove(span.row);
    }
    this.#spans.delete(hold);
    this.#zeroed.delete(hold);
  }

  /** Makes an open file a hold: an empty one, or a copy of `original`. */
  begin(handle: Handle, original: Handle | undefined, caller: Caller): void {
    if (handle.secret !== 0) throw new SystemError("EINVAL", "it is a hold already");
    handle.secret = randomToken() + 1;
    handle.pid = processOfThread(caller.pid);
    if (!original) return;
    handle.tflag = original.tflag;
    this.assign(handle, this.spansOf(original));
  }

  /** The hold that a client names. Only one that it was told the secret of will do. */
  named(id: number, secret: number): Handle | undefined {
    const hold = this.#volume.handles.find(id);
    return secret !== 0 && hold?.secret === secret ? hold : undefined;
  }

  drop(hold: Handle, cut: Span): void {
    this.assign(hold, subtract(this.spansOf(hold), cut));
  }

  /** Zeroes a new allocation. What the kernel caches of it must go first, and the request waits for that. */
  zero(hold: Handle): void {
    if (this.#zeroed.has(hold)) return;
    const pieces = this.#files.pieces(this.spansOf(hold));
    const flushed = this.#files.flush(pieces);
    const isLarge = pagesIn(this.spansOf(hold)) * pageSize() >= LARGE_BYTES;
    if (!flushed && !isLarge) return finish(this.#files.zero(pieces));
    const zeroed = () => this.#volume.tasks.add(this.#zeroInSteps(hold)).woken();
    throw new Postpone((flushed?.then(zeroed) ?? zeroed()).then(() => this.#files.flush(pieces)));
  }

  *#zeroInSteps(hold: Handle): Steps {
    const spans = this.#spans.get(hold);
    for (const _step of this.#files.zero(this.#files.pieces(spans ?? []))) {
      yield;
      // A client that gave the hold up meanwhile may have let the pages go to another.
      if (this.#spans.get(hold) !== spans) return;
    }
    this.#zeroed.add(hold);
  }
}
