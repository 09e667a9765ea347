import { explained, explanation, hasCode, SystemError } from "../../sys/base/errno.ts";
import { byteCount } from "../client/checks.ts";
import type { Mapping, WaitOptions } from "../client/mapping.ts";
import { awaitPeer, type CreateOptions, type RootOptions, SharedMemory } from "../client/shared_memory.ts";
import type { BorrowedMessage, Reservation } from "./in_place.ts";
import { Line } from "./line.ts";
import { type Attempt, block, Obstacle } from "./obstacle.ts";
import type { QueueEnd } from "./queue_end.ts";
import { type Geometry, geometryOf, LARGEST_CAPACITY, newHeader, notAQueue, readHeader } from "./queue_layout.ts";
import { QueueRing } from "./queue_ring.ts";

/** How to make a queue that is missing. One that exists keeps its capacity and its mode. */
export interface QueueOptions extends CreateOptions {
  /** The longest message, and about the bytes that can wait. Default 1 MiB; at most 1 GiB. */
  capacity?: number;
}

/** A `try` form waits this long for a peer that is in the middle of a copy. */
const TRY_PATIENCE_MILLISECONDS = 100;

/** The calls on one end of a queue, in their three forms. */
class Calls {
  readonly #end: QueueEnd;
  readonly #action: string;
  readonly #line: Line;

  constructor(mapping: Mapping, end: QueueEnd, action: string) {
    this.#end = end;
    this.#action = action;
    this.#line = new Line(mapping, action);
  }

  blocking<T>(attempt: Attempt<T>, options: WaitOptions | undefined): T {
    try {
      return block(attempt, options);
    } catch (error) {
      throw explanation(this.#action, error);
    }
  }

  trying<T>(attempt: Attempt<T>): T | undefined {
    try {
      for (let deadline: number | undefined;;) {
        const result = attempt();
        if (!(result instanceof Obstacle)) return result;
        if (result !== this.#end.lock || this.#end.hasInHand) return undefined;
        if (performance.now() > (deadline ??= performance.now() + TRY_PATIENCE_MILLISECONDS)) return undefined;
        result.sleep(1);
      }
    } catch (error) {
      throw explanation(this.#action, error);
    }
  }

  awaited<T>(attempt: Attempt<T>, options: WaitOptions | undefined): Promise<T> {
    return this.#line.join(attempt, options);
  }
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
  readonly #receive = () => this.#ring.receive();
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
    this.#sending = new Calls(this.#mapping, this.#ring.senders, `send to ${this.name}`);
    this.#receiving = new Calls(this.#mapping, this.#ring.receivers, `receive from ${this.name}`);
  }

  /** Opens a queue, which is made if it is missing. EINVAL if the name is that of something else. */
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

  /** Whether `close` has been called. */
  get closed(): boolean {
    return this.#mapping.closed;
  }

  /** Copies a message in, and blocks while there is no room. EMSGSIZE if it is longer than the capacity. */
  send(message: Uint8Array, options?: WaitOptions): void {
    this.#sending.blocking(() => this.#ring.send(message), options);
  }

  /** False if there is no room. */
  trySend(message: Uint8Array): boolean {
    return this.#sending.trying(() => this.#ring.send(message) ?? true) ?? false;
  }

  /** `send` as a promise. Messages go in the order of the calls. Leave the bytes as they are until it settles. */
  sendAsync(message: Uint8Array, options?: WaitOptions): Promise<void> {
    return this.#sending.awaited<void>(() => this.#ring.send(message), options);
  }

  /**
   * A copy of the oldest message. It blocks while there is none. Like Node's Buffers, copies of up to 256 bytes share an
   * ArrayBuffer, so use `byteOffset` with `buffer`.
   */
  receive(options?: WaitOptions): Uint8Array {
    return this.#receiving.blocking(this.#receive, options);
  }

  /** Undefined if there is no message. */
  tryReceive(): Uint8Array | undefined {
    return this.#receiving.trying(this.#receive);
  }

  /** `receive` as a promise. One that times out or is aborted has taken no message. */
  receiveAsync(options?: WaitOptions): Promise<Uint8Array> {
    return this.#receiving.awaited(this.#receive, options);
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
    return this.#receiving.trying(this.#borrow);
  }

  /** `borrow` as a promise. */
  borrowAsync(options?: WaitOptions): Promise<BorrowedMessage> {
    return this.#receiving.awaited(this.#borrow, options);
  }

  /** Receives until this handle is closed. */
  async *[Symbol.asyncIterator](): AsyncGenerator<Uint8Array, void> {
    while (!this.closed) {
      try {
        yield await this.receiveAsync();
      } catch (error) {
        if (!this.closed || !hasCode(error, "EBADF")) throw error;
      }
    }
  }

  /** Removes its name. */
  unlink(): void {
    this.#object.unlink();
  }

  /** Cancels a reservation, releases a borrowed message, and rejects awaited calls. A second call does nothing. */
  close(): void {
    this.#mapping.close();
  }

  /** What `using` calls. */
  [Symbol.dispose](): void {
    this.close();
  }
}
