/**
 * The requests that the kernel has handed over and that are not yet answered. They are kept in the session, so that
 * after a crash the next server finishes exactly those.
 */
import { type Session, SPILL_OFFSET, Table } from "../../../shm/store/session.ts";
import { fieldsOf } from "../../../shm/store/session_layout.ts";
import { fallocate, pread, pwrite } from "../../../sys/files/io.ts";
import { FALLOC } from "../../../sys/runtime/constants.ts";
import { Reply } from "./reply.ts";
import { Request } from "./request.ts";

const FIELD = fieldsOf("postponed");

export class InFlight {
  readonly request: Request;
  readonly reply: Reply;
  readonly #session: Session;
  /** 1 from when the reply is whole until the next request. */
  readonly #answered: number;
  readonly #replays: number;
  readonly #postponed: Table;
  /** The requests that an earlier server had postponed. */
  readonly leftPostponed: number[];
  /** What an earlier server had done with the request in the buffer. */
  readonly left: "nothing" | "unanswered" | "answered";

  /** Rolls back an unfinished request, so it must come before anything that loads state. */
  constructor(session: Session) {
    this.#session = session;
    this.request = new Request(session.bytes("request"));
    this.reply = new Reply(session.bytes("reply"));
    this.#answered = session.record("inFlight").answered;
    this.#replays = session.record("inFlight").replays;
    this.#postponed = new Table(session, "postponed", "waiting requests");
    this.left = this.request.length === 0 ? "nothing" : session.get(this.#answered) ? "answered" : "unanswered";
    if (this.left === "unanswered") session.rollBack();
    else session.commit();
    this.leftPostponed = this.#postponed.load().filter((row) => {
      const isInBuffer = this.left === "unanswered" && session.get(row + FIELD.unique) === this.request.unique;
      if (isInBuffer) this.#postponed.remove(row);
      return !isInBuffer;
    });
    // A kill can interrupt the kernel's copy only at a page that is not there yet.
    const { buffer } = this.request;
    for (let at = 0; at < buffer.length; at += 4096) Atomics.or(buffer, at, 0);
  }

  /** Counts one more try at the request in the buffer. */
  countReplay(): number {
    return ++this.#session.cells[this.#replays]!;
  }

  markAnswered(): void {
    this.#session.cells[this.#answered] = 1;
    this.#session.commit();
  }

  clear(): void {
    this.request.length = 0;
    this.#session.cells[this.#answered] = 0;
    this.#session.cells[this.#replays] = 0;
  }

  #offsetOf(row: number): number {
    return SPILL_OFFSET + this.#postponed.indexOf(row) * this.request.buffer.length;
  }

  /** A request keeps its count while it waits, since it may be after the wait that it kills a server. */
  #replaysOf(row: number): number {
    return this.#session.start("postponedExtras") + this.#postponed.indexOf(row);
  }

  /** Sets the request in the buffer aside. */
  postpone(): number {
    const { buffer, length, unique } = this.request;
    const row = this.#postponed.add(unique, length);
    this.#session.cells[this.#replaysOf(row)] = this.#session.get(this.#replays);
    pwrite(this.#session.fd, buffer.subarray(0, length), this.#offsetOf(row));
    return row;
  }

  uniqueOf(row: number): number {
    return this.#session.get(row + FIELD.unique);
  }

  /** Puts it back. Its length goes last, since that says that the buffer holds a request. */
  restore(row: number): void {
    const length = this.#session.get(row + FIELD.length);
    const lengthField = Uint32Array.BYTES_PER_ELEMENT;
    pread(this.#session.fd, this.request.buffer.subarray(lengthField, length), this.#offsetOf(row) + lengthField);
    this.#session.cells[this.#replays] = this.#session.get(this.#replaysOf(row));
    this.request.length = length;
    this.#postponed.remove(row);
    fallocate(this.#session.fd, FALLOC.PUNCH_HOLE | FALLOC.KEEP_SIZE, this.#offsetOf(row), this.request.buffer.length);
  }
}
