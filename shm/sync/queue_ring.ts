import { SystemError } from "../../sys/base/errno.ts";
import { byteCount, closedError } from "../client/checks.ts";
import type { Mapping } from "../client/mapping.ts";
import { type Bytes, bytesOf, type Message, type Reader, writeBytes, type Writer } from "./bytes.ts";
import { Borrowed, type BorrowedMessage, type Reservation, Reserved } from "./in_place.ts";
import type { WaitWord } from "./wait_word.ts";
import { QueueEnd, STEP } from "./queue_end.ts";
import { damaged, type Geometry, HEADER, RECORD, recordCheck, recordSize } from "./queue_layout.ts";

/** What can be done to a queue without waiting. Each method gives the wait word, if there is one. */
export class QueueRing {
  readonly senders: QueueEnd;
  readonly receivers: QueueEnd;
  readonly #mapping: Mapping;
  readonly #geometry: Geometry;
  /** For each end, the buffer of the messages that the program has in place. */
  readonly #buffers = new Map<QueueEnd, ArrayBuffer>();
  /** The ring, twice over. */
  readonly #bytes: Uint8Array;
  readonly #words: Int32Array;
  /** What was last seen of the other end. Looking again costs a cache miss, so that waits until these are used up. */
  #knownOldest = 0;
  #knownSent = 0;
  /** The length of the message that #lockMessage found. */
  #length = 0;

  constructor(mapping: Mapping, geometry: Geometry) {
    this.#mapping = mapping;
    this.#geometry = geometry;
    this.senders = new QueueEnd(mapping, HEADER.senders, geometry.ringSize);
    this.receivers = new QueueEnd(mapping, HEADER.receivers, geometry.ringSize);
    this.#bytes = mapping.view(Uint8Array, geometry.ringOffset);
    this.#words = mapping.view(Int32Array, geometry.ringOffset);
  }

  /** With the senders' lock: whether there is room. If not, a sender waits for the receivers. */
  #findRoom(length: number): boolean {
    const { senders, receivers } = this;
    if (senders.hasStreamEnded) throw ended();
    if (senders.hasInHand) senders.clearInHand();
    const spare = recordSize(this.#geometry.capacity) - recordSize(length);
    if (senders.isAsLeft && this.#used() <= spare) return true;
    this.#knownOldest = receivers.look();
    const used = this.#used();
    if (used > recordSize(this.#geometry.capacity) || (used === 0) !== (senders.count === receivers.seen)) {
      throw damaged("its ends disagree");
    }
    return used <= spare;
  }

  #used(): number {
    const used = this.senders.position - this.#knownOldest;
    return used < 0 ? used + this.#geometry.ringSize : used;
  }

  readonly #publish = (length: number): void => {
    const { count, position } = this.senders;
    this.#words[position + RECORD.length >> 2] = length;
    this.#words[position + RECORD.check >> 2] = recordCheck(length, count);
    this.senders.advance(count, position, length);
  };

  readonly #consume = (): void => this.receivers.advance(this.receivers.count, this.receivers.position, this.#length);

  /** Gives whether the end has been asked for. Whoever asked may have found the senders' lock taken, and gone. */
  readonly #endIfAsked = (): boolean => {
    if (!this.senders.isStreamEnding) return false;
    this.end();
    return true;
  };

  #looksEmpty(): boolean {
    const { senders, receivers } = this;
    if (receivers.isAsLeft && receivers.count !== this.#knownSent) return false;
    return receivers.value === (this.#knownSent = senders.seen = senders.value);
  }

  /** With the receivers' lock: whether there is a message. If not, a receiver waits for the senders. */
  #findMessage(): boolean {
    const { receivers } = this;
    while (!this.#looksEmpty()) {
      const { count, position } = receivers;
      const length = this.#length = this.#words[position + RECORD.length >> 2]!;
      const isSound = length >>> 0 <= this.#geometry.capacity && (this.#knownSent - count | 0) >= STEP &&
        this.#words[position + RECORD.check >> 2] === recordCheck(length, count);
      if (!isSound) throw damaged("a message's length");
      if (!receivers.hasInHand) return true;
      // A receiver died while it read in place. It may have acted on the message, so nobody gets that again.
      if (receivers.isInHand(count)) this.#consume();
      receivers.clearInHand();
    }
    return false;
  }

  /** Undefined if it has the senders' lock, and room. */
  #lockRoom(length: number, briefly = false): WaitWord | undefined {
    const { lock } = this.senders;
    if (this.#mapping.closed) throw closedError();
    if (this.#endIfAsked()) throw ended();
    if (lock.take(briefly) === "busy") return lock;
    let isFound = false;
    try {
      isFound = this.#findRoom(length);
      return isFound ? undefined : this.receivers;
    } finally {
      if (!isFound) lock.release();
    }
  }

  /** Undefined if it has the receivers' lock, and a message. */
  #lockMessage(briefly = false): WaitWord | undefined {
    const { senders, receivers: { lock } } = this;
    if (this.#mapping.closed) throw closedError();
    if (this.#looksEmpty()) {
      this.#endIfAsked();
      if (!senders.isMoot()) return senders;
      // The last message may have come just before the end.
      if (this.#looksEmpty()) throw ended();
    }
    if (lock.take(briefly) === "busy") return lock;
    let isFound = false;
    try {
      isFound = this.#findMessage();
      return isFound ? undefined : senders;
    } finally {
      if (!isFound) lock.release();
    }
  }

  #checkLength(length: number): number {
    if (length <= this.#geometry.capacity) return length;
    throw new SystemError("EMSGSIZE", `${length} bytes are more than its capacity of ${this.#geometry.capacity}`);
  }

  /** The room that the waiting messages take. It needs no lock, and may be out of date at once. */
  get used(): number {
    if (this.#mapping.closed) throw closedError();
    const { senders, receivers } = this;
    for (;;) {
      const [count, oldest] = [receivers.value, receivers.peek()];
      const used = (senders.peek() - oldest + this.#geometry.ringSize) % this.#geometry.ringSize;
      if (receivers.value === count) return Math.min(used, this.#geometry.capacity);
    }
  }

  /** A send that has begun still goes through, and the stream ends after it. */
  end(): WaitWord | undefined {
    const { senders } = this;
    if (this.#mapping.closed) throw closedError();
    if (senders.isMoot()) return undefined;
    senders.askForEnd();
    if (senders.lock.take() === "busy") return senders.lock;
    try {
      senders.endStream(this.receivers);
    } finally {
      senders.lock.release();
    }
  }

  /** `write` runs under a brief lock, so it must be no code of the program's. */
  sendBy<T>(write: Writer<T>, message: T, length: number): WaitWord | undefined {
    const waitWord = this.#lockRoom(this.#checkLength(length), true);
    if (waitWord) return waitWord;
    try {
      write(this.#bytes, this.senders.position + RECORD.bytes, length, message);
      this.#publish(length);
    } finally {
      this.senders.lock.release();
    }
  }

  send(given: Message): WaitWord | undefined {
    const message = bytesOf(given);
    return this.sendBy(writeBytes, message, message.length);
  }

  /** The same holds for `read`. If it throws, the message stays. */
  receiveBy<T, Into>(read: Reader<T, Into>, into: Into): T | WaitWord {
    const waitWord = this.#lockMessage(true);
    if (waitWord) return waitWord;
    try {
      const message = read(this.#bytes, this.receivers.position + RECORD.bytes, this.#length, into);
      this.#consume();
      return message;
    } finally {
      this.receivers.lock.release();
    }
  }

  #inPlace(end: QueueEnd, length: number): Bytes {
    // A byte stream that is given a view takes its whole buffer away.
    if (!this.#buffers.get(end)?.byteLength) this.#buffers.set(end, this.#mapping.furtherBuffer());
    return new Uint8Array(this.#buffers.get(end)!, this.#geometry.ringOffset + end.position + RECORD.bytes, length);
  }

  reserve(wanted: number): Reservation | WaitWord {
    const length = this.#checkLength(byteCount("length", wanted));
    return this.#lockRoom(length) ??
      new Reserved(this.senders, this.#inPlace(this.senders, length), this.#publish, this.#endIfAsked);
  }

  borrow(): BorrowedMessage | WaitWord {
    return this.#lockMessage() ??
      new Borrowed(this.receivers, this.#inPlace(this.receivers, this.#length), this.#consume);
  }
}

const ended = () => new SystemError("EPIPE", "it has ended");
