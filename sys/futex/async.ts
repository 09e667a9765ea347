import { futexWait, type PendingWait } from "./futex.ts";
import { FutexRing } from "./ring.ts";
import { waitOnThread } from "./threads.ts";

/** Null once it is known that there is none. */
let ring: FutexRing | null | undefined;

/**
 * Starts a wait with no time limit. It does not keep the process alive. `passesOn` is for a word whose waker wakes only
 * one waiter: the others are then woken too, however busy this thread is, and even if it is ending.
 */
export function futexWaitAsync(address: number, expected: number, passesOn = false): PendingWait {
  if (ring === undefined) ring = FutexRing.open() ?? null;
  if (ring) return ring.wait(address, expected, passesOn);
  const now = futexWait(address, expected, 0);
  return now === "timed-out"
    ? waitOnThread(address, expected, passesOn)
    : { result: Promise.resolve(now), cancel() {} };
}
