import { attempt, explained, SystemError } from "../../sys/base/errno.ts";
import { byteCount } from "../client/checks.ts";
import type { Mapping, WaitOptions } from "../client/mapping.ts";
import { awaitPeer, type ObtainOptions, type RootOptions, SharedMemory } from "../client/shared_memory.ts";
import { type Bytes, bytesOf, copyInto, copyOf, type Message } from "./bytes.ts";
import { Calls } from "./calls.ts";
import type { BorrowedMessage, Reservation } from "./in_place.ts";
import { iterate, type IterationOptions } from "./iteration.ts";
import { PendingCalls } from "./pending_calls.ts";
import { type Geometry, geometryOf, LARGEST_CAPACITY, newHeader, notAQueue, readHeader } from "./queue_layout.ts";
import { QueueRing } from "./queue_ring.ts";
import type { Attempt } from "./wait_word.ts";

/** How to make a queue that is missing. One that exists keeps its capacity and its mode. */
export interface QueueOptions extends ObtainOptions {
  /** The longest message, and about the bytes that can wait. Default 1 MiB; at most 1 GiB. */
  capacity?: number;
}

function geometryIn(object: SharedMemory): Geometry {
  if (object.size === 0) throw notAQueue();
  const whole = object.map();
  try {
    awaitPeer(() => whole.bytes[0] !== 0);
    return readHeader(whole.bytes);
  } finally {
    whole.close();
  }
}

/**
 * A bounded queue of byte messages, for any number of senders and receivers in any processes. A process that is killed
 * leaves no torn or repeated message, loses at most the one that it had in hand, and blocks nobody.
 *
 * @example
 * ```ts
 * import assert from "node:assert";
 * import { Queue } from "mmapfs";
 *
 * const queue = Queue.open("/queue-example", { capacity: 4096 });
 * queue.send(new TextEncoder().encode("hello"));
 * const message = await queue.receiveAsync({ timeout: 100 });
 * assert.equal(new TextDecoder().decode(message), "hello");
 * queue.unlink();
 * queue.close();
 * ```
 */
export class Queue {
  /** As it was given. */
  readonly name: string;
  /** The longest message, in bytes. */
  readonly capacity: number;
  readonly #object: SharedMemory;
  readonly #mapping: Mapping;
  readonly #ring: QueueRing;
  readonly #sending: Calls;
  readonly #receiving: Calls;
  /** An end that waits for the senders' lock. Sends fail meanwhile, so they do not wait behind it. */
  readonly #ending: PendingCalls;
  readonly #receive = () => this.#ring.receiveBy(copyOf, undefined);
  readonly #borrow = () => this.#ring.borrow();

  private constructor(object: SharedMemory) {
    const geometry = geometryIn(object);
    this.name = object.name;
    this.capacity = geometry.capacity;
    this.#object = object;
    this.#mapping = object.mapRing(geometry.ringOffset, geometry.ringOffset + geometry.ringSize);
    try {
      this.#ring = new QueueRing(this.#mapping, geometry);
    } catch (error) {
      this.#mapping.close();
      throw error;
    }
    this.#sending = new Calls(this.#mapping, this.#ring.senders, `send to ${this.name}`, true);
    this.#receiving = new Calls(this.#mapping, this.#ring.receivers, `receive from ${this.name}`, false);
    this.#ending = new PendingCalls(this.#mapping, `end ${this.name}`);
  }

  /**
   * Opens a queue, which is made if it is missing, unless `create` is false. EINVAL if the name is that of something
   * else.
   */
  static open(name: string, { capacity = 1 << 20, ...options }: QueueOptions = {}): Queue {
    return explained(`open ${name} as a queue`, () => {
      const geometry = geometryOf(byteCount("capacity", capacity, 1));
      if (capacity > LARGEST_CAPACITY) throw new SystemError("EINVAL", "the capacity is more than 1 GiB");
      const object = SharedMemory.obtain(name, geometry.ringOffset + geometry.ringSize, options, newHeader(geometry));
      try {
        return new Queue(object);
      } finally {
        object.close();
      }
    });
  }

  /** Removes a name. Those who have the queue open keep it. */
  static unlink(name: string, options: RootOptions = {}): void {
    SharedMemory.unlink(name, options);
  }

  /** @internal What a channel sends and receives by. */
  static partsOf(queue: Queue): { ring: QueueRing; sending: Calls; receiving: Calls } {
    return { ring: queue.#ring, sending: queue.#sending, receiving: queue.#receiving };
  }

  /** Whether `close` has been called. */
  get closed(): boolean {
    return this.#mapping.closed;
  }

  /** The bytes that are waiting, from 0 to `capacity`. A message counts with its length rounded up to 8, and 8 more. */
  get used(): number {
    return explained(`look at ${this.name}`, () => this.#ring.used);
  }

  /** Whether any process has called `end`. Messages may still be waiting. */
  get ended(): boolean {
    return this.#ring.senders.hasStreamEnded || this.#ring.senders.isStreamEnding;
  }

  /** Copies a message in, and blocks while there is no room. EMSGSIZE if it is longer than the capacity. */
  send(message: Message, options?: WaitOptions): void {
    this.#sending.blocking(() => this.#ring.send(message), options);
  }

  /** False if there is no room. */
  trySend(message: Message): boolean {
    return this.#sending.trying(() => this.#ring.send(message) ?? true) ?? false;
  }

  /**
   * `send` as a promise. If there is room, the message goes before this returns. Otherwise leave its bytes as they are
   * until it settles. Messages go in the order of the calls, in whichever form.
   */
  sendAsync(message: Message, options?: WaitOptions): Promise<void> {
    return this.#sending.awaited<void>(() => this.#ring.send(message), options);
  }

  /**
   * Ends the stream for every process. Sends then fail with EPIPE. Receivers get what is left, and then EPIPE too, which
   * ends `for await`. It does not wait for an open reservation, which can still be committed. If sends on this handle
   * are still being awaited, it takes effect after them, or at `close`.
   */
  end(): void {
    const end = () => this.#ring.end() ?? true;
    if (this.#sending.trying(end)) return;
    // Peers in C and of earlier releases do not finish what was asked for. Later calls report any damage.
    const finish = () => void this.#ending.join(end, undefined).catch(() => {});
    this.#sending.awaited(finish, undefined).catch(() => {});
    this.#mapping.beforeClose.add(() => attempt(end));
  }

  /** A copy of the oldest message. It blocks while there is none. */
  receive(options?: WaitOptions): Bytes {
    return this.#receiving.blocking(this.#receive, options);
  }

  /** Undefined if there is no message, also after the end. */
  tryReceive(): Bytes | undefined {
    return this.#receiving.tryingUnlessEnded(this.#receive);
  }

  /** `receive` as a promise. One that times out or is aborted has taken no message. */
  receiveAsync(options?: WaitOptions): Promise<Bytes> {
    return this.#receiving.awaited(this.#receive, options);
  }

  #into(buffer: Message): Attempt<number> {
    return () => this.#ring.receiveBy(copyInto, bytesOf(buffer, "it needs a buffer, such as a Uint8Array"));
  }

  /**
   * Copies the oldest message to the start of `buffer`, and gives its length. It blocks while there is none. If the
   * buffer is too short, that is EMSGSIZE, and the message stays.
   */
  receiveInto(buffer: Message, options?: WaitOptions): number {
    return this.#receiving.blocking(this.#into(buffer), options);
  }

  /** Undefined if there is no message, also after the end. */
  tryReceiveInto(buffer: Message): number | undefined {
    return this.#receiving.tryingUnlessEnded(this.#into(buffer));
  }

  /** `receiveInto` as a promise. Leave the buffer alone until it settles. */
  receiveIntoAsync(buffer: Message, options?: WaitOptions): Promise<number> {
    return this.#receiving.awaited(this.#into(buffer), options);
  }

  /** Room to write a message in place. It blocks while there is none. */
  reserve(length: number, options?: WaitOptions): Reservation {
    return this.#sending.blocking(() => this.#ring.reserve(length), options);
  }

  /** Undefined if there is no room, or another reservation is open. */
  tryReserve(length: number): Reservation | undefined {
    return this.#sending.trying(() => this.#ring.reserve(length));
  }

  /** `reserve` as a promise. */
  reserveAsync(length: number, options?: WaitOptions): Promise<Reservation> {
    return this.#sending.awaited(() => this.#ring.reserve(length), options);
  }

  /** The oldest message, to read in place. It blocks while there is none. */
  borrow(options?: WaitOptions): BorrowedMessage {
    return this.#receiving.blocking(this.#borrow, options);
  }

  /** Undefined if there is no message, or another is borrowed. */
  tryBorrow(): BorrowedMessage | undefined {
    return this.#receiving.tryingUnlessEnded(this.#borrow);
  }

  /** `borrow` as a promise. */
  borrowAsync(options?: WaitOptions): Promise<BorrowedMessage> {
    return this.#receiving.awaited(this.#borrow, options);
  }

  /** Receives until the stream ends, this handle is closed, or the signal is aborted. Stopping it loses no message. */
  messages({ signal }: IterationOptions = {}): AsyncGenerator<Bytes, void> {
    return iterate((options) => this.receiveAsync(options), signal);
  }

  /** The same as `messages()`. */
  [Symbol.asyncIterator](): AsyncGenerator<Bytes, void> {
    return this.messages();
  }

  /** Lets the process end although calls on this handle are being awaited. */
  unref(): this {
    this.#sending.pending.keepsAlive = this.#receiving.pending.keepsAlive = this.#ending.keepsAlive = false;
    return this;
  }

  /** Undoes `unref`. */
  ref(): this {
    this.#sending.pending.keepsAlive = this.#receiving.pending.keepsAlive = this.#ending.keepsAlive = true;
    return this;
  }

  /** Removes its name. */
  unlink(): void {
    this.#object.unlink();
  }

  /**
   * Cancels a reservation, releases a borrowed message, and rejects awaited calls with EBADF. A second call does
   * nothing.
   */
  close(): void {
    this.#mapping.close();
  }

  /** What `using` calls. */
  [Symbol.dispose](): void {
    this.close();
  }
}
