import { futexChangeAndWake } from "../../sys/futex/futex.ts";
import type { Mapping } from "../client/mapping.ts";
import { Lock } from "./lock.ts";
import { Obstacle } from "./obstacle.ts";
import { damaged, END, recordSize } from "./queue_layout.ts";

const WAITING = 1;
/** The progress word, a spare one, and the two positions. */
const PROGRESS_BYTES = 16;
const FIRST_POSITION = 2;

/** What one message adds to a progress word. */
export const STEP = 2;

const slotOf = (count: number) => FIRST_POSITION + (count >> 1 & 1);

/**
 * How far the senders, or the receivers, have come. The progress word counts their messages, and says which of two
 * positions is the current one. So one change of that word moves the end on, and a process dies before it or after it.
 */
export class QueueEnd extends Obstacle {
  /** Its holder alone may move this end. */
  readonly lock: Lock;
  readonly #inHand: Int32Array;
  readonly #ringSize: number;
  #leftAt = -1;

  constructor(mapping: Mapping, byteOffset: number, ringSize: number) {
    super(mapping, byteOffset + END.progress, PROGRESS_BYTES, WAITING);
    this.lock = new Lock(mapping, byteOffset + END.lock, () => damaged("a lock"));
    this.#inHand = mapping.view(Int32Array, byteOffset + END.inHand, 1);
    this.#ringSize = ringSize;
  }

  /** For the lock's holder. Nobody else moves this end, so that needs no atomic load. */
  get count(): number {
    return this.words[0]! & ~WAITING;
  }

  /** For the lock's holder. */
  get position(): number {
    return this.#checked(this.words[slotOf(this.count)]!);
  }

  /** For the other end: gives this one's position, and leaves the count that goes with it in `seen`. */
  look(): number {
    for (;;) {
      const position = Atomics.load(this.words, slotOf(this.seen = this.value));
      if (this.value === this.seen) return this.#checked(position);
    }
  }

  #checked(position: number): number {
    if (position >>> 0 >= this.#ringSize || position % 8 !== 0) throw damaged("a position");
    return position;
  }

  /** Moves on past a message of `length` bytes. */
  advance(count: number, position: number, length: number): void {
    const [next, after] = [count + STEP | 0, position + recordSize(length)];
    this.words[slotOf(next)] = after < this.#ringSize ? after : after - this.#ringSize;
    this.#leftAt = next;
    // If the waiters' bit is set, adding 1 clears it and carries into the count.
    if (Atomics.compareExchange(this.words, 0, count, next) !== count) futexChangeAndWake(this.address, "add-one");
  }

  /** Whether this handle moved it last. What that handle then knew of the other end is still a safe guess. */
  get isAsLeft(): boolean {
    return this.count === this.#leftAt;
  }

  /** Whether the lock's holder has given its message to the program, which may keep it for long. */
  get hasInHand(): boolean {
    return this.#inHand[0] !== 0;
  }

  markInHand(count: number): void {
    this.#inHand[0] = count | 1;
  }

  /** Gives whether the mark was on the message at `count`. */
  isInHand(count: number): boolean {
    return this.#inHand[0] === (count | 1);
  }

  clearInHand(): void {
    this.#inHand[0] = 0;
  }
}
