/** One of the workers of threads.ts. */
import { attempt } from "../base/errno.ts";
import { runtime } from "../runtime/runtime.ts";
import { futexWait, futexWaitAny, futexWake, type WaitResult } from "./futex.ts";
import type { WaitOrder } from "./threads.ts";

/**
 * A worker cannot be ended inside a call, so it comes out this often. Before Linux 5.16 it cannot be woken to cancel
 * either, without waking the word's other waiters, so it comes out more often.
 */
const SLICE_MILLISECONDS = { cancellable: 250, plain: 50 } as const;

function wait({ address, expected, passesOn, cancelled }: WaitOrder): WaitResult {
  runtime.beEndable?.();
  const words = [{ address, expected }, { address: runtime.addressOf(new Uint8Array(cancelled.buffer)), expected: 0 }];
  while (Atomics.load(cancelled, 0) === 0) {
    // Both fail once the word is unmapped.
    const result = attempt(() => futexWaitAny(words, SLICE_MILLISECONDS.cancellable)) ??
      attempt(() => futexWait(address, expected, SLICE_MILLISECONDS.plain));
    if (result === undefined) break;
    if (passesOn && (result === 0 || result === "ok")) attempt(() => futexWake(address, Infinity));
    if (result === 0 || result === "ok") return "ok";
    // The word was equal when the wait was ordered, so a change since counts as a wake.
    if (result === "not-equal" && Atomics.load(cancelled, 0) === 0) return "ok";
  }
  return "timed-out";
}

const { parentPort } = process.getBuiltinModule("node:worker_threads");
parentPort!.on("message", (order: WaitOrder) => parentPort!.postMessage(wait(order)));
