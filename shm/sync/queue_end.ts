import { futexChangeAndWake, futexWake } from "../../sys/futex/futex.ts";
import type { Mapping } from "../client/mapping.ts";
import { Lock } from "./lock.ts";
import { WaitWord } from "./wait_word.ts";
import { damaged, END, HEADER, recordSize } from "./queue_layout.ts";

const WAITING = 1;
/** The progress word, the mark of the end of the stream, and the two positions. */
const PROGRESS_BYTES = 16;
const FIRST_POSITION = 2;

/** Nothing wakes a waiter if the end has been asked for, and the sender who was to see to it is killed. */
const LONGEST_SLEEP_MILLISECONDS = 1000;

/** What one message adds to a progress word. */
export const STEP = 2;

const slotOf = (count: number) => FIRST_POSITION + (count >> 1 & 1);

/**
 * How far the senders, or the receivers, have come. The progress word counts their messages, and says which of two
 * positions is the current one. So one change of that word moves the end on, and a process dies before it or after it.
 */
export class QueueEnd extends WaitWord {
  /** Its holder alone may move this end. */
  readonly lock: Lock;
  readonly #inHand: Int32Array;
  /** The senders' marks, for either end. */
  readonly #hasEnded: Int32Array;
  readonly #isEnding: Int32Array;
  readonly #ringSize: number;
  #leftAt = -1;

  constructor(mapping: Mapping, byteOffset: number, ringSize: number) {
    super(mapping, byteOffset + END.progress, PROGRESS_BYTES, WAITING);
    this.lock = new Lock(mapping, byteOffset + END.lock, () => damaged("a lock"));
    this.#inHand = mapping.view(Int32Array, byteOffset + END.inHand, 1);
    this.#hasEnded = mapping.view(Int32Array, HEADER.senders + END.hasEnded, 1);
    this.#isEnding = mapping.view(Int32Array, HEADER.senders + END.isEnding, 1);
    this.#ringSize = ringSize;
  }

  /** Whether no more messages will be sent. The senders' lock holder alone can change that. */
  get hasStreamEnded(): boolean {
    return this.#hasEnded[0] === 1;
  }

  /** Whether the end has been asked for. Whoever next has the senders' lock is then to end the stream. */
  get isStreamEnding(): boolean {
    return this.#isEnding[0] === 1;
  }

  /** It needs no lock. The receivers are woken, so that their next sleep has a limit. */
  askForEnd(): void {
    if (Atomics.exchange(this.#isEnding, 0, 1) !== 1) futexWake(this.address, Infinity);
  }

  /** For the senders' lock holder. Clearing the waiters' bit stops a peer that is just going to sleep. */
  endStream(receivers: QueueEnd): void {
    futexChangeAndWake(this.address, "set-to-one", this.address + END.hasEnded - END.progress);
    futexChangeAndWake(this.address, "clear-low-bit");
    // Only a lock's holder may clear the bit. If a receiver has it, that one is about to move on, and so wakes everyone.
    if (receivers.lock.take() === "busy") return void futexWake(receivers.address, Infinity);
    futexChangeAndWake(receivers.address, "clear-low-bit");
    receivers.lock.release();
  }

  /** It comes after everything that the sender did before it ended the stream. */
  override isMoot(): boolean {
    return Atomics.load(this.#hasEnded, 0) === 1;
  }

  /** One who goes to sleep beside a reservation could miss the wake-up of `askForEnd`. */
  override get longestSleep(): number {
    return this.isStreamEnding || this.hasInHand ? LONGEST_SLEEP_MILLISECONDS : Infinity;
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

  /** `look`, leaving `seen` alone. */
  peek(): number {
    const { seen } = this;
    const position = this.look();
    this.seen = seen;
    return position;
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
