import { explained, SystemError } from "../../sys/base/errno.ts";
import { initializeMutex, MUTEX_BYTES } from "../../sys/futex/robust.ts";
import { closedError } from "../client/checks.ts";
import { Mapping, type WaitOptions } from "../client/mapping.ts";
import { awaitPeer, type ObtainOptions, type RootOptions, SharedMemory } from "../client/shared_memory.ts";
import { PendingCalls } from "./pending_calls.ts";
import { Lock } from "./lock.ts";
import { block, WaitWord } from "./wait_word.ts";

/** A lock that this thread holds. */
export interface HeldLock extends Disposable {
  /** Whether the last holder died holding it, so that what it guards may be half changed. */
  readonly ownerDied: boolean;
  /** A second call does nothing. */
  unlock(): void;
}

const notAMutex = () =>
  new SystemError(
    "EINVAL",
    "it is damaged, or is not a pthread_mutex_t that is robust and process-shared, with no priority protocol",
  );

/**
 * A lock between threads and processes: a robust, process-shared `pthread_mutex_t`, which C can hold too.
 *
 * @example
 * ```ts
 * import assert from "node:assert";
 * import { Mutex } from "mmapfs";
 *
 * const mutex = Mutex.open("/mutex-example");
 * const held = await mutex.lockAsync({ timeout: 100 });
 * assert.equal(held.ownerDied, false);
 * assert.equal(mutex.tryLock(), undefined);
 * held.unlock();
 * mutex.unlink();
 * mutex.close();
 * ```
 */
export class Mutex {
  readonly #mapping: Mapping;
  /** The object that `open` opened, whose mapping is then this mutex's own. */
  readonly #object: SharedMemory | undefined;
  readonly #action: string;
  readonly #lock: Lock;
  readonly #pending: PendingCalls;
  #isClosed = false;

  private constructor(mapping: Mapping, byteOffset: number, object?: SharedMemory) {
    this.#mapping = mapping;
    this.#object = object;
    this.#action = `lock ${object?.name ?? `the mutex at offset ${byteOffset}`}`;
    this.#lock = new Lock(mapping, byteOffset, notAMutex);
    this.#pending = new PendingCalls(mapping, this.#action);
  }

  /** Opens the mutex at the start of an object, which is made if it is missing, unless `create` is false. */
  static open(name: string, options: ObtainOptions = {}): Mutex {
    const head = new Int32Array(MUTEX_BYTES / 4);
    initializeMutex(head);
    const object = SharedMemory.obtain(name, MUTEX_BYTES, options, new Uint8Array(head.buffer));
    let mapping: Mapping | undefined;
    try {
      return explained(`open ${name} as a mutex`, () => {
        if (object.size < MUTEX_BYTES) throw notAMutex();
        const { bytes } = mapping = object.map();
        awaitPeer(() => bytes.subarray(0, MUTEX_BYTES).some(Boolean));
        return new Mutex(mapping, 0, object);
      });
    } catch (error) {
      mapping?.close();
      throw error;
    } finally {
      object.close();
    }
  }

  /** The mutex at a multiple of 8 in a mapping. It takes 40 bytes, or 48 on arm64. Zeroes there are made a mutex. */
  static at(mapping: Mapping, byteOffset = 0): Mutex {
    return explained(`use a mutex at offset ${byteOffset}`, () => {
      if (!(mapping instanceof Mapping)) throw new SystemError("EINVAL", "it needs a Mapping, from SharedMemory's map");
      mapping.locate(byteOffset, MUTEX_BYTES);
      initializeMutex(mapping.view(Int32Array, byteOffset, MUTEX_BYTES / 4));
      return new Mutex(mapping, byteOffset);
    });
  }

  /** Removes a name. Those who have the mutex open keep it. */
  static unlink(name: string, options: RootOptions = {}): void {
    SharedMemory.unlink(name, options);
  }

  /** Whether it, or its mapping, has been closed. */
  get closed(): boolean {
    return this.#isClosed || this.#mapping.closed;
  }

  readonly #attempt = (): HeldLock | WaitWord => {
    if (this.closed) throw closedError();
    const taking = this.#lock.take();
    if (taking === "busy") return this.#lock;
    const unlock = () => void (this.#lock.isKeptBy(keeper) && this.#lock.letGo());
    const keeper = { end: unlock };
    this.#lock.keep(keeper);
    return { ownerDied: taking === "owner-died", unlock, [Symbol.dispose]: unlock };
  };

  /** Blocks until it has the lock. ETIMEDOUT after `timeout`, and EDEADLK if this thread holds it. */
  lock(options?: WaitOptions): HeldLock {
    return explained(this.#action, () => block(this.#attempt, options));
  }

  /** Undefined if anyone holds it, this thread included. */
  tryLock(): HeldLock | undefined {
    const result = explained(this.#action, this.#attempt);
    return result instanceof WaitWord ? undefined : result;
  }

  /** `lock` as a promise. It waits for other tasks of this thread too, which get their turns in order. */
  lockAsync(options?: WaitOptions): Promise<HeldLock> {
    return this.#pending.join(this.#attempt, options);
  }

  /** Lets the process end although calls on this handle are being awaited. */
  unref(): this {
    this.#pending.keepsAlive = false;
    return this;
  }

  /** Undoes `unref`. */
  ref(): this {
    this.#pending.keepsAlive = true;
    return this;
  }

  /** Removes the name that it was opened by. */
  unlink(): void {
    if (!this.#object) throw new SystemError("EINVAL", "Cannot unlink a mutex from Mutex.at: it has no name");
    this.#object.unlink();
  }

  /** Unlocks it if it is held through this handle, and rejects those who await it. A second call does nothing. */
  close(): void {
    this.#isClosed = true;
    this.#pending.abandon();
    this.#lock.endKeeping();
    if (this.#object) this.#mapping.close();
  }

  /** What `using` calls. */
  [Symbol.dispose](): void {
    this.close();
  }
}
