/** glibc's robust, process-shared `pthread_mutex_t`, which has one layout on x86-64 and arm64 but for its padding. */
import { ERRNO, SystemError } from "../base/errno.ts";
import { getInt64, libc, setInt64, struct, SYSCALL, syscall } from "../runtime/libc.ts";
import { runtime } from "../runtime/runtime.ts";
import { futexChangeAndWake, futexWake } from "./futex.ts";

export const MUTEX_BYTES: number = runtime.arch === "arm64" ? 48 : 40;
/** The bit of the futex word that tells an unlock to wake somebody. */
export const WAITERS = 1 << 31;

/** In 32-bit words. `links` are two pointers, by which a held mutex is on its thread's list for the kernel. */
const FIELD = { word: 0, owner: 2, kind: 4, links: 6, end: 10 } as const;
const KIND = { TYPE: 3, ROBUST: 16, SHARED: 128, ELISION: 256 | 512 } as const;
const OWNER = { NOT_RECOVERABLE: 0x7ffffffe } as const;
const THREAD_BITS = 0x3fffffff;
const LARGEST_THREAD_ID = 1 << 22;

/** `struct robust_list_head`, in which glibc tells the kernel what to unlock when a thread dies. */
const LIST_HEAD = { futexOffset: 8, pending: 16, size: 24 } as const;

interface ThreadList {
  readonly threadId: number;
  /** From a list entry to its futex word. */
  readonly futexOffset: number;
  /** The two halves of `list_op_pending`: one more entry, which glibc uses only inside its own calls. */
  readonly pending: Int32Array;
}

/** Null if a sandbox hides it. */
let threadList: ThreadList | null | undefined;

function findThreadList(): ThreadList | null {
  const [head, length] = [struct(8), struct(8)];
  if (syscall(SYSCALL.get_robust_list, 0, head.bytes, length.bytes) !== 0 || getInt64(head.view, 0) === 0) return null;
  const buffer = runtime.view(getInt64(head.view, 0), LIST_HEAD.size);
  return {
    threadId: syscall(SYSCALL.gettid),
    futexOffset: getInt64(new DataView(buffer), LIST_HEAD.futexOffset),
    pending: new Int32Array(buffer, LIST_HEAD.pending, 2),
  };
}

export type Taking = "taken" | "owner-died" | "busy";

/** Makes zeroed words a mutex, as pthread_mutex_init would, but safely while another process does the same. */
export function initializeMutex(words: Int32Array): void {
  if (words.every((word) => word === 0)) Atomics.compareExchange(words, FIELD.kind, 0, KIND.ROBUST | KIND.SHARED);
}

/**
 * The kernel knows a holder only by its thread id. So it frees the mutex by mistake if a thread dies inside a lock or an
 * unlock that has the holder's id in another pid namespace. This class never waits there, and is out again at once.
 */
export class RobustMutex {
  readonly #words: Int32Array;
  readonly #address: number;
  readonly #list = threadList === undefined ? threadList = findThreadList() : threadList;
  readonly #entry = new Int32Array(2);
  #isBrief = false;

  /** `words` is a view of the memory at `address`. */
  constructor(words: Int32Array, address: number) {
    this.#words = words;
    this.#address = address;
    setInt64(new DataView(this.#entry.buffer), 0, address - (this.#list?.futexOffset ?? 0));
  }

  /** glibc aborts on some kinds that it does not expect. */
  get isSound(): boolean {
    return (this.#words[FIELD.kind]! & ~(KIND.TYPE | KIND.ELISION)) === (KIND.ROBUST | KIND.SHARED) &&
      this.holder <= LARGEST_THREAD_ID;
  }

  /** The id of the thread that holds it, as that thread knows it, or 0. */
  get holder(): number {
    return RobustMutex.holderIn(this.#words[FIELD.word]!);
  }

  static holderIn(word: number): number {
    return word & THREAD_BITS;
  }

  /** Whether this is `held`, which this thread holds, at any address. */
  isSameAs(held: RobustMutex): boolean {
    if (this.holder !== held.holder) return false;
    for (let at: number = FIELD.links; at < FIELD.end; at++) if (this.#words[at] !== held.#words[at]) return false;
    return true;
  }

  /**
   * Takes a free mutex without the call into glibc, which would be half the cost of a small message. The kernel finds
   * it as the thread's pending entry, so the thread must unlock it before it touches any other robust mutex.
   */
  tryLockBriefly(): boolean {
    const [list, words] = [this.#list, this.#words];
    if (!list || words[FIELD.word] !== 0 || words[FIELD.owner] !== 0) return false;
    list.pending[0] = this.#entry[0]!;
    list.pending[1] = this.#entry[1]!;
    this.#isBrief = Atomics.compareExchange(words, FIELD.word, 0, list.threadId) === 0;
    if (this.#isBrief) words[FIELD.owner] = list.threadId;
    else list.pending[1] = list.pending[0] = 0;
    return this.#isBrief;
  }

  #unlockBrief({ pending }: ThreadList): void {
    this.#isBrief = false;
    this.#words[FIELD.owner] = 0;
    if (Atomics.exchange(this.#words, FIELD.word, 0) & WAITERS) futexWake(this.#address, Infinity);
    pending[1] = pending[0] = 0;
  }

  tryLock(): Taking {
    if (this.#words[FIELD.owner] === OWNER.NOT_RECOVERABLE) throw notRecoverable();
    if (this.holder !== 0) return "busy";
    const errno = libc.pthread_mutex_trylock(this.#address);
    if (errno === 0) return "taken";
    if (errno === ERRNO.EBUSY || errno === ERRNO.EDEADLK) return "busy";
    if (errno === ERRNO.EOWNERDEAD) {
      libc.pthread_mutex_consistent(this.#address);
      return "owner-died";
    }
    if (errno !== ERRNO.ENOTRECOVERABLE) throw new SystemError("EINVAL", "it is not a mutex");
    // glibc's trylock leaves the word taken, and others would wait for ever.
    Atomics.store(this.#words, FIELD.word, 0);
    futexWake(this.#address, Infinity);
    throw notRecoverable();
  }

  /** False if it was overwritten while held. glibc then goes on pointing at it, so its addresses must stay mapped. */
  unlock(): boolean {
    // All are woken, since one alone may have a busy event loop. That is done first, to keep the unlock itself short.
    if (this.#words[FIELD.word]! & WAITERS) futexChangeAndWake(this.#address, "clear-top-bit");
    if (this.#isBrief) return this.#unlockBrief(this.#list!), true;
    const hasNewWaiters = this.#words[FIELD.word]! & WAITERS;
    if (!this.isSound || libc.pthread_mutex_unlock(this.#address) !== 0) return false;
    if (hasNewWaiters) futexWake(this.#address, Infinity);
    return true;
  }

  /** For a waiter that has slept. It may have had the only wake-up, so it wakes the others unless a holder will. */
  passOnWakeUp(): void {
    if (this.holder === 0 || !(this.#words[FIELD.word]! & WAITERS)) futexWake(this.#address, Infinity);
  }
}

function notRecoverable(): SystemError {
  return new SystemError(
    "ENOTRECOVERABLE",
    "a holder died, and a C program then unlocked it without pthread_mutex_consistent",
  );
}
