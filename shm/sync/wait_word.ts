/** What a lock or a queue waits for: a change in one shared word. */
import { SystemError } from "../../sys/base/errno.ts";
import { futexWaitAsync } from "../../sys/futex/async.ts";
import { beEndable, futexWait } from "../../sys/futex/futex.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { checkedTimeout } from "../client/checks.ts";
import type { Mapping, WaitOptions } from "../client/mapping.ts";

/** Longer than a sleeping peer takes to wake, so that two which answer each other can both stay awake. */
const SPIN_MILLISECONDS = 0.1;
const LOOKS_PER_CLOCK = 32;
/** After spins that were of no use, up to this many waits go without one. */
const MOST_SKIPPED_SPINS = 255;

/** Does something if it can be done now, and otherwise gives what stands in its way. */
export type Attempt<T> = () => T | WaitWord;

/** A futex word, with one bit that a waiter sets to ask for a wake-up. */
export class WaitWord {
  /** The value that stood in the way. */
  seen = 0;
  protected readonly address: number;
  protected readonly words: Int32Array;
  readonly #waitingBit: number;
  /** A peer in C wakes only one of the word's waiters. */
  protected readonly isWokenAlone: boolean = false;
  #skips = 0;
  #penalty = 0;

  /** The word is the first of `size` bytes. */
  constructor(mapping: Mapping, byteOffset: number, size: number, waitingBit: number) {
    this.address = mapping.locate(byteOffset, size).address;
    this.words = mapping.view(Int32Array, byteOffset, size / 4);
    this.#waitingBit = waitingBit;
  }

  /** The word, without the waiters' bit. */
  get value(): number {
    return Atomics.load(this.words, 0) & ~this.#waitingBit;
  }

  /** In milliseconds. */
  get longestSleep(): number {
    return Infinity;
  }

  /** Whether the word changes within a moment. That spares both sides a system call. */
  #spin(): boolean {
    if (this.#skips > 0) {
      this.#skips--;
      return false;
    }
    const deadline = runtime.now() + SPIN_MILLISECONDS;
    do {
      for (let look = 0; look < LOOKS_PER_CLOCK; look++) {
        if (this.value === this.seen) continue;
        this.#penalty = 0;
        return true;
      }
    } while (runtime.now() < deadline);
    this.#skips = this.#penalty;
    this.#penalty = Math.min(2 * this.#penalty + 1, MOST_SKIPPED_SPINS);
    return false;
  }

  /** False if the word has changed, so that there is no need to sleep. */
  #announce(): boolean {
    if (this.#spin() || this.isMoot()) return false;
    const found = Atomics.compareExchange(this.words, 0, this.seen, this.seen | this.#waitingBit);
    return (found & ~this.#waitingBit) === this.seen && !this.isMoot();
  }

  /** Whether there is no point in waiting, although the word has not changed. */
  protected isMoot(): boolean {
    return false;
  }

  protected afterSleep(): void {}

  /** Blocks until it may have gone, or the time is up. */
  sleep(milliseconds: number, signal?: AbortSignal): void {
    if (!this.#announce()) return;
    futexWait(this.address, this.seen | this.#waitingBit, Math.min(milliseconds, this.longestSleep), signal);
    this.afterSleep();
  }

  /** Calls back once it may have gone, and gives the function that ends the wait. Undefined if it has gone already. */
  watch(onChange: () => void, onError: (error: unknown) => void): (() => void) | undefined {
    if (!this.#announce()) return undefined;
    const wait = futexWaitAsync(this.address, this.seen | this.#waitingBit, this.isWokenAlone);
    wait.result.then(onChange, onError);
    return () => {
      wait.cancel();
      this.afterSleep();
    };
  }
}

export function timedOut(timeout: number): SystemError {
  return new SystemError("ETIMEDOUT", `the time-out of ${timeout} ms has passed`);
}

/** Blocks the thread until an attempt succeeds. */
export function block<T>(attempt: Attempt<T>, options: WaitOptions | undefined): T {
  const timeout = timeoutOf(options);
  beEndable();
  for (let deadline: number | undefined;;) {
    const result = attempt();
    if (!(result instanceof WaitWord)) return result;
    const left = timeout === Infinity ? timeout : (deadline ??= runtime.now() + timeout) - runtime.now();
    if (left <= 0) throw timedOut(timeout);
    result.sleep(left, options?.signal);
  }
}

/** Throws if the wait is not to begin. */
export function timeoutOf(options: WaitOptions | undefined): number {
  if (options === undefined) return Infinity;
  if (typeof options !== "object" || options === null) {
    throw new SystemError("EINVAL", "the options are not an object, such as { timeout: 100 }");
  }
  options.signal?.throwIfAborted();
  return checkedTimeout(options.timeout);
}
