/** Futex waits where there is no io_uring: each on a worker of its own, never on the threads that file I/O needs. */
import { attempt } from "../base/errno.ts";
import { packageUrl } from "../runtime/location.ts";
import { runtime } from "../runtime/runtime.ts";
import { futexWait, futexWake, type PendingWait, type WaitResult } from "./futex.ts";
import { every } from "./timers.ts";

export interface WaitOrder {
  readonly address: number;
  readonly expected: number;
  readonly passesOn: boolean;
  /** Set to 1, and woken, to end the wait. */
  readonly cancelled: Int32Array;
}

const MOST_IDLE = 4;
const idle: ReturnType<typeof startThread>[] = [];

const POLL_MILLISECONDS = 2;
/** Null in a program that was compiled into one file. */
let script: URL | null | undefined;

function startThread() {
  const { Worker } = process.getBuiltinModule("node:worker_threads");
  return new Worker(script!, { execArgv: [] });
}

/** It sees a change of the word, and no wake-up. */
function poll(address: number, expected: number): PendingWait {
  let end: (result: WaitResult) => void;
  const result = new Promise<WaitResult>((resolve) => end = resolve);
  const stop = every(POLL_MILLISECONDS, () => futexWait(address, expected, 0) === "timed-out" || end("ok"));
  void result.then(stop);
  return { result, cancel: () => end("timed-out") };
}

export function waitOnThread(address: number, expected: number, passesOn: boolean): PendingWait {
  if (script === undefined) script = attempt(() => packageUrl("sys/futex/worker.ts"), "ENOENT") ?? null;
  if (!script) return poll(address, expected);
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
