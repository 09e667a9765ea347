import { hasCode } from "../../sys/base/errno.ts";
import { isTurnOwed, nextTurn } from "../../sys/futex/timers.ts";
import type { WaitOptions } from "../client/mapping.ts";

/** What may end an iteration early. */
export interface IterationOptions {
  /** Ends it without an error, and without taking another message. */
  signal?: AbortSignal;
}

/** Gives what `receive` does, until the queue has ended or is closed. Stopping it never costs a message. */
export function iterate<T>(
  receive: (options: WaitOptions) => Promise<T>,
  signal: AbortSignal | undefined,
): AsyncGenerator<T, void> {
  const stopper = new AbortController();
  const [stop, options] = [() => stopper.abort(), { signal: stopper.signal }];
  const iterator = (async function* () {
    signal?.addEventListener("abort", stop);
    try {
      while (!signal?.aborted) {
        // Before the receive, which would otherwise hold its message back for that turn.
        if (isTurnOwed()) await nextTurn();
        yield await receive(options);
      }
    } catch (error) {
      if (!(stopper.signal.aborted && error === stopper.signal.reason) && !hasCode(error, "EPIPE", "EBADF")) {
        throw error;
      }
    } finally {
      signal?.removeEventListener("abort", stop);
    }
  })();
  // A generator's own two would wait for the receive that is under way, and drop its message.
  const [finish, fail] = [iterator.return.bind(iterator), iterator.throw.bind(iterator)];
  iterator.return = (value) => {
    stop();
    return finish(value);
  };
  iterator.throw = (error) => {
    stop();
    return fail(error);
  };
  return iterator;
}
