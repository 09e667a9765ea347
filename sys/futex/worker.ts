/** One of the workers of futex_threads.ts. */
import { attempt } from "../base/errno.ts";
import { futexWait, type WaitResult } from "./futex.ts";
import type { WaitOrder } from "./threads.ts";

/** It cannot be woken to cancel without waking the word's other waiters, so it looks this often. */
const SLICE_MILLISECONDS = 50;

function wait({ address, expected, cancelled }: WaitOrder): WaitResult {
  while (Atomics.load(cancelled, 0) === 0) {
    // The word was equal when the wait was ordered, so a change since counts as a wake. It fails once it is unmapped.
    const result = attempt(() => futexWait(address, expected, SLICE_MILLISECONDS));
    if (result === undefined) break;
    if (result !== "timed-out") return "ok";
  }
  return "timed-out";
}

const { parentPort } = process.getBuiltinModule("node:worker_threads");
parentPort!.on("message", (order: WaitOrder) => parentPort!.postMessage(wait(order)));
