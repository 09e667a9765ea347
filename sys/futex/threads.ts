/** Futex waits where there is no io_uring: each on a worker of its own, never on the threads that file I/O needs. */
import { packageUrl } from "../runtime/location.ts";
import { runtime } from "../runtime/runtime.ts";
import { futexWake, type PendingWait, type WaitResult } from "./futex.ts";

export interface WaitOrder {
  readonly address: number;
  readonly expected: number;
  readonly passesOn: boolean;
  /** Set to 1, and woken, to end the wait. */
  readonly cancelled: Int32Array;
}

const MOST_IDLE = 4;
const idle: ReturnType<typeof startThread>[] = [];

function startThread() {
  const { Worker } = process.getBuiltinModule("node:worker_threads");
  return new Worker(packageUrl("sys/futex/worker.ts"), { execArgv: [] });
}

export function waitOnThread(address: number, expected: number, passesOn: boolean): PendingWait {
  const cancelled = new Int32Array(new SharedArrayBuffer(4));
  const result = new Promise<WaitResult>((resolve, reject) => {
    const thread = idle.pop() ?? startThread();
    thread.once("error", reject);
    thread.once("message", (answer: WaitResult) => {
      thread.removeAllListeners("error");
      if (idle.length < MOST_IDLE) idle.push(thread);
      else thread.terminate();
      resolve(answer);
    });
    // After the listener, which would undo it.
    thread.unref();
    thread.postMessage({ address, expected, passesOn, cancelled } satisfies WaitOrder);
  });
  const cancel = () => {
    Atomics.store(cancelled, 0, 1);
    futexWake(runtime.addressOf(new Uint8Array(cancelled.buffer)), 1);
  };
  return { result, cancel };
}
