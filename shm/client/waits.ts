import { futexWaitAsync } from "../../sys/futex/async.ts";
import type { WaitResult } from "../../sys/futex/futex.ts";
import { alarm, keepAlive } from "../../sys/futex/timers.ts";

/** One mapping's asynchronous waits, with their time limits and signals. */
export class Waits {
  readonly #pending = new Set<(reason: unknown) => void>();

  start(address: number, expected: number, timeout: number, signal: AbortSignal | undefined): Promise<WaitResult> {
    const promise = new Promise<WaitResult>((resolve, reject) => {
      signal?.throwIfAborted();
      const wait = futexWaitAsync(address, expected);
      const [callOff, letEnd] = [alarm(timeout, wait.cancel), keepAlive()];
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
      wait.result.finally(() => {
        callOff();
        letEnd();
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
