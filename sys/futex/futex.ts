/** Shared futexes. `Atomics.wait` uses private ones, which no other process can wake. */
import { ERRNO } from "../base/errno.ts";
import { callInBackground, check, errorOf, libc, setInt64, struct, SYSCALL, syscall } from "../runtime/libc.ts";
import { runtime } from "../runtime/runtime.ts";

/** How a wait ended, in the words of `Atomics.wait`. */
export type WaitResult = "ok" | "not-equal" | "timed-out";

/** A wait that does not block the thread. Once cancelled, it ends soon: as "timed-out", unless a wake came first. */
export interface PendingWait {
  readonly result: Promise<WaitResult>;
  cancel(): void;
}

const FUTEX = { WAIT: 0, WAKE: 1, WAKE_OP: 5 } as const;
/** FUTEX_OP(FUTEX_OP_ADD, 1, FUTEX_OP_CMP_EQ, 0). */
const ADD_ONE = 1 << 28 | 1 << 12;
/** FUTEX_OP(FUTEX_OP_ANDN | FUTEX_OP_OPARG_SHIFT, 31, FUTEX_OP_CMP_EQ, 0). */
const CLEAR_TOP_BIT = (11 << 28 | 31 << 12) >>> 0;
/** FUTEX_OP(FUTEX_OP_ANDN, 1, FUTEX_OP_CMP_EQ, 0). */
const CLEAR_LOW_BIT = 3 << 28 | 1 << 12;
/** FUTEX_OP(FUTEX_OP_SET, 1, FUTEX_OP_CMP_EQ, 0). */
const SET_TO_ONE = 1 << 12;
const CHANGES = {
  "add-one": ADD_ONE,
  "clear-top-bit": CLEAR_TOP_BIT,
  "clear-low-bit": CLEAR_LOW_BIT,
  "set-to-one": SET_TO_ONE,
};
const CLOCK_REALTIME = 0;
export const EVERYONE = 2 ** 31 - 1;
/** A worker cannot be ended inside a system call, so it comes out this often. So does a wait that has a signal. */
const SLICE_MILLISECONDS = 100;
const LONGEST_MILLISECONDS = 2 ** 40;
const [timespec, backgroundLimit] = [struct(16), struct(16)];

function setTimespec(milliseconds: number): void {
  setInt64(timespec.view, 0, Math.floor(milliseconds / 1000));
  setInt64(timespec.view, 8, Math.floor(milliseconds % 1000 * 1e6));
}

/** Undefined if a signal interrupted it. */
function failedWait(): Exclude<WaitResult, "ok"> | undefined {
  const errno = runtime.errno();
  if (errno === ERRNO.EAGAIN) return "not-equal";
  if (errno === ERRNO.ETIMEDOUT) return "timed-out";
  if (errno !== ERRNO.EINTR) throw errorOf(errno);
}

let isWorkerThread: boolean | undefined;
const isWorker = () => isWorkerThread ??= syscall(SYSCALL.gettid) !== libc.getpid();

/** Throws the signal's reason once it is aborted. */
export function futexWait(address: number, expected: number, milliseconds: number, signal?: AbortSignal): WaitResult {
  const deadline = runtime.now() + Math.min(milliseconds, LONGEST_MILLISECONDS);
  const slice = signal || isWorker() ? SLICE_MILLISECONDS : Infinity;
  if (milliseconds > 0) beEndable();
  for (let hasSlept = false;; hasSlept = true) {
    signal?.throwIfAborted();
    const left = Math.max(0, deadline - runtime.now());
    setTimespec(Math.min(left, slice));
    const result = syscall(SYSCALL.futex, address, FUTEX.WAIT, expected | 0, timespec.bytes) === 0
      ? "ok"
      : failedWait();
    // The word was equal when the wait began, so a change since counts as a wake.
    if (result === "not-equal" && hasSlept) return "ok";
    if (result && (result !== "timed-out" || left <= slice)) return result;
  }
}

/** Call before a thread blocks, or loops on calls that might. */
export function beEndable(): void {
  if (runtime.beEndable && isWorker()) runtime.beEndable();
}

/** Resolves when the word may have changed. It waits on another thread, and does not keep the process alive. */
export async function futexWaitInBackground(address: number, expected: number): Promise<void> {
  if (isWorker()) setInt64(backgroundLimit.view, 8, SLICE_MILLISECONDS * 1e6);
  const limit = isWorker() ? runtime.addressOf(backgroundLimit.bytes) : 0;
  await callInBackground("syscall", SYSCALL.futex, address, FUTEX.WAIT, expected, limit, 0, 0);
}

/** Gives how many waiters it woke. */
export function futexWake(address: number, count: number): number {
  return count < 1 ? 0 : check(syscall(SYSCALL.futex, address, FUTEX.WAKE, Math.floor(Math.min(count, EVERYONE))));
}

/** Changes a word and wakes all the waiters of `address`, in one step that no signal can come between. */
export function futexChangeAndWake(address: number, change: keyof typeof CHANGES, changed: number = address): void {
  check(syscall(SYSCALL.futex, address, FUTEX.WAKE_OP, EVERYONE, 0, changed, CHANGES[change]));
}

/** `struct futex_waitv`. */
const WAITER = { size: 24, value: 0, address: 8, flags: 16 } as const;
export const FUTEX2_SIZE_U32 = 2;

/** Waits on several words (Linux 5.16). Gives the index of the one woken, and otherwise why it ended. */
export function futexWaitAny(
  words: readonly { address: number; expected: number }[],
  milliseconds: number,
): number | Exclude<WaitResult, "ok"> {
  setTimespec(Date.now() + milliseconds);
  const { bytes, view } = struct(words.length * WAITER.size);
  words.forEach(({ address, expected }, index) => {
    setInt64(view, index * WAITER.size + WAITER.value, expected >>> 0);
    setInt64(view, index * WAITER.size + WAITER.address, address);
    view.setUint32(index * WAITER.size + WAITER.flags, FUTEX2_SIZE_U32, true);
  });
  for (;;) {
    const woken = syscall(SYSCALL.futex_waitv, bytes, words.length, 0, timespec.bytes, CLOCK_REALTIME);
    const result = woken >= 0 ? woken : failedWait();
    if (result !== undefined) return result;
  }
}
