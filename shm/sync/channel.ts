import { hasCode, SystemError } from "../../sys/base/errno.ts";
import type { WaitOptions } from "../client/mapping.ts";
import type { RootOptions } from "../client/shared_memory.ts";
import type { Bytes, Message } from "./bytes.ts";
import type { Calls } from "./calls.ts";
import { iterate, type IterationOptions } from "./iteration.ts";
import { receiveJson, sendingJson } from "./json.ts";
import { Queue, type QueueOptions } from "./queue.ts";
import type { QueueRing } from "./queue_ring.ts";
import type { Attempt } from "./wait_word.ts";

/** How a channel turns values into messages, and back. */
export interface Codec<T> {
  /** Gives the bytes of a value. */
  encode(value: T): Message;
  /** Gives the value of some bytes, which it may keep. */
  decode(bytes: Bytes): T;
}

/** How to open a channel. */
export interface ChannelOptions<T> extends QueueOptions {
  /** Default: JSON in UTF-8. */
  codec?: Codec<T>;
}

/**
 * A {@linkcode Queue} of values. A message that cannot be decoded is taken all the same, and its receiver gets the error.
 *
 * @example
 * ```ts
 * import assert from "node:assert";
 * import { Channel } from "mmapfs";
 *
 * const jobs = Channel.open("/channel-example");
 * jobs.send({ id: 1 });
 * jobs.end();
 * for await (const job of jobs) assert.deepEqual(job, { id: 1 });
 * jobs.unlink();
 * ```
 */
export class Channel<T = unknown> {
  /** The queue that carries its messages. */
  readonly queue: Queue;
  /** Undefined for JSON. */
  readonly #codec: Codec<T> | undefined;
  readonly #ring: QueueRing;
  readonly #sending: Calls;
  readonly #receiving: Calls;
  readonly #receiveJson = () => receiveJson(this.#ring) as T;

  private constructor(queue: Queue, codec: Codec<T> | undefined) {
    this.queue = queue;
    this.#codec = codec;
    ({ ring: this.#ring, sending: this.#sending, receiving: this.#receiving } = Queue.partsOf(queue));
  }

  /** As `Queue.open`. */
  static open<T = unknown>(
    name: string,
    { codec, ...options }: ChannelOptions<T> = {},
  ): Channel<T> {
    if (codec !== undefined && (typeof codec?.encode !== "function" || typeof codec.decode !== "function")) {
      throw new SystemError(
        "EINVAL",
        `Cannot open ${name} as a channel: a codec needs the functions encode and decode`,
      );
    }
    return new Channel(Queue.open(name, options), codec);
  }

  /** Removes a name. Those who have the channel open keep it. */
  static unlink(name: string, options: RootOptions = {}): void {
    Queue.unlink(name, options);
  }

  /** As it was given. */
  get name(): string {
    return this.queue.name;
  }

  /** The longest encoded value, in bytes. */
  get capacity(): number {
    return this.queue.capacity;
  }

  /** The bytes that are waiting. */
  get used(): number {
    return this.queue.used;
  }

  /** Whether any process has called `end`. */
  get ended(): boolean {
    return this.queue.ended;
  }

  /** Whether `close` has been called. */
  get closed(): boolean {
    return this.queue.closed;
  }

  #sendingOf(value: T): Attempt<void> {
    if (!this.#codec) return sendingJson(this.#ring, value);
    const message = this.#codec.encode(value);
    return () => this.#ring.send(message);
  }

  /** Blocks while there is no room. */
  send(value: T, options?: WaitOptions): void {
    this.#sending.blocking(this.#sendingOf(value), options);
  }

  /** False if there is no room. */
  trySend(value: T): boolean {
    const send = this.#sendingOf(value);
    return this.#sending.trying(() => send() ?? true) ?? false;
  }

  /** `send` as a promise. The value is encoded before this returns. */
  sendAsync(value: T, options?: WaitOptions): Promise<void> {
    try {
      return this.#sending.awaited(this.#sendingOf(value), options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** The oldest value. It blocks while there is none. */
  receive(options?: WaitOptions): T {
    if (!this.#codec) return this.#receiving.blocking(this.#receiveJson, options);
    return this.#codec.decode(this.queue.receive(options));
  }

  /** Undefined if there is none. */
  tryReceive(): T | undefined {
    if (!this.#codec) return this.#receiving.tryingUnlessEnded(this.#receiveJson);
    const bytes = this.queue.tryReceive();
    return bytes && this.#codec.decode(bytes);
  }

  /** `receive` as a promise. */
  receiveAsync(options?: WaitOptions): Promise<T> {
    const codec = this.#codec;
    if (!codec) return this.#receiving.awaited(this.#receiveJson, options);
    const value = this.queue.receiveAsync(options).then((bytes) => codec.decode(bytes));
    // As for a queue, closing during the wait is never an unhandled rejection.
    const result: Promise<T> = value.catch((error) => {
      if (this.closed && hasCode(error, "EBADF")) result.catch(() => {});
      throw error;
    });
    return result;
  }

  /** As `Queue.messages`. */
  messages({ signal }: IterationOptions = {}): AsyncGenerator<T, void> {
    return iterate((options) => this.receiveAsync(options), signal);
  }

  /** The same as `messages()`. */
  [Symbol.asyncIterator](): AsyncGenerator<T, void> {
    return this.messages();
  }

  /** As `Queue.end`. */
  end(): void {
    this.queue.end();
  }

  /** Lets the process end although calls on this handle are being awaited. */
  unref(): this {
    this.queue.unref();
    return this;
  }

  /** Undoes `unref`. */
  ref(): this {
    this.queue.ref();
    return this;
  }

  /** Removes its name. */
  unlink(): void {
    this.queue.unlink();
  }

  /** As `Queue.close`. */
  close(): void {
    this.queue.close();
  }

  /** What `using` calls. */
  [Symbol.dispose](): void {
    this.close();
  }
}
