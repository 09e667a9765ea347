/** Shared futexes. `Atomics.wait` uses private ones, which no other process can wake. */
import { ERRNO } from "../base/errno.ts";
import { check, errorOf, setInt64, struct, SYSCALL, syscall } from "../runtime/libc.ts";
import { runtime } from "../runtime/runtime.ts";

/** How a wait ended, in the words of `Atomics.wait`. */
export type WaitResult = "ok" | "not-equal" | "timed-out";

/** A wait that does not block the thread. Once cancelled, it ends soon: as "timed-out", unless a wake came first. */
export interface PendingWait {
  readonly result: Promise<WaitResult>;
  cancel(): void;
}

const FUTEX = { WAIT: 0, WAKE: 1 } as const;
const LONGEST_MILLISECONDS = 2 ** 40;
const timespec = struct(16);

export function futexWait(address: number, expected: number, milliseconds: number): WaitResult {
  const deadline = performance.now() + Math.min(milliseconds, LONGEST_MILLISECONDS);
  for (;;) {
    const left = Math.max(0, deadline - performance.now());
    setInt64(timespec.view, 0, Math.floor(left / 1000));
    setInt64(timespec.view, 8, Math.floor(left % 1000 * 1e6));
    if (syscall(SYSCALL.futex, address, FUTEX.WAIT, expected | 0, timespec.bytes) === 0) return "ok";
    const errno = runtime.errno();
    if (errno === ERRNO.EAGAIN) return "not-equal";
    if (errno === ERRNO.ETIMEDOUT) return "timed-out";
    if (errno !== ERRNO.EINTR) throw errorOf(errno);
  }
}

/** Gives how many waiters it woke. */
export function futexWake(address: number, count: number): number {
  return count < 1 ? 0 : check(syscall(SYSCALL.futex, address, FUTEX.WAKE, Math.floor(Math.min(count, 2 ** 31 - 1))));
}
