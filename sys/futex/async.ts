import { futexWait, type PendingWait } from "./futex.ts";
import { FutexRing } from "./ring.ts";
import { waitOnThread } from "./threads.ts";

/** Null once it is known that there is none. */
let ring: FutexRing | null | undefined;

/** Starts a wait with no time limit. */
export function futexWaitAsync(address: number, expected: number): PendingWait {
  if (ring === undefined) ring = FutexRing.open() ?? null;
  if (ring) return ring.wait(address, expected);
  const now = futexWait(address, expected, 0);
  return now === "timed-out" ? waitOnThread(address, expected) : { result: Promise.resolve(now), cancel() {} };
}
