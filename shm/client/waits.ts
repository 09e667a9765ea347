import type { WaitResult } from "../../sys/futex/futex.ts";
import { futexWaitAsync } from "../../sys/futex/async.ts";

/** The longest that setTimeout can wait. */
const LONGEST_TIMER = 2 ** 31 - 1;

/** One mapping's asynchronous waits, with their time limits and signals. */
export class Waits {
  readonly #pending = new Set<(reason: unknown) => void>();

  start(address: number, expected: number, timeout: number, signal: AbortSignal | undefined): Promise<WaitResult> {
    const promise = new Promise<WaitResult>((resolve, reject) => {
      signal?.throwIfAborted();
      const wait = futexWaitAsync(address, expected);
      let timer: ReturnType<typeof setTimeout> | undefined;
      const deadline = performance.now() + timeout;
      const tick = () => {
        const left = deadline - performance.now();
        if (left > 0) timer = setTimeout(tick, Math.min(Math.ceil(left), LONGEST_TIMER));
        else wait.cancel();
      };
      // A wake that came first is delivered, since its sender has counted it.
      const abort = () => wait.cancel();
      const abandon = (reason: unknown) => {
        wait.cancel();
        // Closing during a wait must not end the process with an unhandled rejection.
        promise.catch(() => {});
        reject(reason);
      };
      this.#pending.add(abandon);
      signal?.addEventListener("abort", abort);
      if (timeout !== Infinity) tick();
      wait.result.finally(() => {
        clearTimeout(timer);
        signal?.removeEventListener("abort", abort);
        this.#pending.delete(abandon);
      }).then((result) => result === "timed-out" && signal?.aborted ? reject(signal.reason) : resolve(result), reject);
    });
    return promise;
  }

  abandonAll(reason: () => unknown): void {
    for (const abandon of this.#pending) abandon(reason());
  }
}
