import type { WaitQueue } from "../../state/waiting.ts";

interface Waiter {
  isInterrupted: boolean;
  /** Ends its present wait early, if a signal may do that. */
  wake?: () => void;
}

/** The requests that have been put off, by their unique numbers, and those of them that have been woken. */
export class Parked {
  readonly #waiters = new Map<number, Waiter>();
  readonly #ready = new Set<() => void>();

  get hasReady(): boolean {
    return this.#ready.size > 0;
  }

  /** From now until `answered`, an interrupt of this request is remembered. */
  expect(unique: number): void {
    if (!this.#waiters.has(unique)) this.#waiters.set(unique, { isInterrupted: false });
  }

  answered(unique: number): void {
    if (this.#waiters.size > 0) this.#waiters.delete(unique);
  }

  /** A later `resumeOne` calls `resume`. */
  wait(unique: number, waitQueue: WaitQueue, resume: () => void): void {
    const leave = waitQueue.wait(() => this.#ready.add(resume));
    if (waitQueue.isInterruptible) this.#waiters.get(unique)!.wake = () => leave() && this.#ready.add(resume);
  }

  interrupt(unique: number): void {
    const waiter = this.#waiters.get(unique);
    if (!waiter) return;
    waiter.isInterrupted = true;
    waiter.wake?.();
  }

  isInterrupted(unique: number): boolean {
    return this.#waiters.get(unique)?.isInterrupted ?? false;
  }

  /** False if none was ready. */
  resumeOne(): boolean {
    if (this.#ready.size === 0) return false;
    const [resume] = this.#ready;
    this.#ready.delete(resume!);
    resume!();
    return true;
  }
}
