/** glibc's robust, process-shared `pthread_mutex_t`, which has one layout on x86-64 and arm64 but for its padding. */
import { attempt, ERRNO, SystemError } from "../base/errno.ts";
import { readlinkAt } from "../files/names.ts";
import { randomToken } from "../process/identity.ts";
import { AT } from "../runtime/constants.ts";
import { getInt64, libc, setInt64, struct, SYSCALL, syscall } from "../runtime/libc.ts";
import { runtime } from "../runtime/runtime.ts";
import { futexChangeAndWake, futexWait, futexWake } from "./futex.ts";

export const MUTEX_BYTES: number = runtime.arch === "arm64" ? 48 : 40;
/** The bit of the futex word that tells an unlock to wake somebody. */
export const WAITERS = 1 << 31;

/** In 32-bit words. `links` are two pointers, by which a held mutex is on its thread's list for the kernel. */
const FIELD = { word: 0, count: 1, owner: 2, kind: 4, spins: 5, links: 6, end: 10 } as const;
const KIND = { TYPE: 3, ROBUST: 16, SHARED: 128, ELISION: 256 | 512 } as const;
const OWNER = { NOT_RECOVERABLE: 0x7ffffffe } as const;
const OWNER_DIED = 0x40000000;
/**
 * glibc does not use `spins` in a robust mutex. It holds a tag of its users' pid namespace. Once they have several, it
 * is a turnstile that lets one thread at a time lock or unlock.
 */
const TURNSTILE = { FREE: -2, TAKEN: -1 } as const;
/** After this, whoever is in the turnstile may be dead, and is passed. The mutex itself does not depend on that. */
const TURNSTILE_MILLISECONDS = 100;
const TURNSTILE_SPINS = 200;
const THREAD_BITS = 0x3fffffff;
const LARGEST_THREAD_ID = 1 << 22;

/** `struct robust_list_head`, in which glibc tells the kernel what to unlock when a thread dies. */
const LIST_HEAD = { futexOffset: 8, pending: 16, size: 24 } as const;

interface ThreadList {
  readonly threadId: number;
  /** The address of the list's head. */
  readonly head: number;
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
    head: getInt64(head.view, 0),
    futexOffset: getInt64(new DataView(buffer), LIST_HEAD.futexOffset),
    pending: new Int32Array(buffer, LIST_HEAD.pending, 2),
  };
}

let namespaceTag: number | undefined;

function findNamespaceTag(): number {
  const link = attempt(() => readlinkAt(AT.FDCWD, "/proc/self/ns/pid"));
  return Number(/\d+/.exec(link ?? "")?.[0]) | 0 || TURNSTILE.FREE;
}

const pointerAt = (address: number) => new DataView(runtime.view(address, 8));

export type Taking = "taken" | "owner-died" | "busy";

/** Makes zeroed words a mutex, as pthread_mutex_init would, but safely while another process does the same. */
export function initializeMutex(words: Int32Array): void {
  if (words.every((word) => word === 0)) Atomics.compareExchange(words, FIELD.kind, 0, KIND.ROBUST | KIND.SHARED);
}

/**
 * The kernel knows a holder only by its thread id. So it frees the mutex by mistake if a thread dies inside a lock or an
 * unlock, and has the holder's id in another pid namespace. With the turnstile, nobody takes the mutex while another
 * thread is at that point. C peers do not know it, so a holder can still lose the mutex, and must then do no harm.
 */
export class RobustMutex {
  readonly #words: Int32Array;
  readonly #address: number;
  readonly #list = threadList === undefined ? threadList = findThreadList() : threadList;
  readonly #entry = new Int32Array(2);
  /** What this holder leaves in `count`, where glibc leaves 1. It shows whether anyone has taken the mutex since. */
  readonly #signature = randomToken() | 2;
  #isBrief = false;
  /** While it is held: this thread's id. */
  #ownId = 0;

  /** `words` is a view of the memory at `address`. */
  constructor(words: Int32Array, address: number) {
    this.#words = words;
    this.#address = address;
    setInt64(new DataView(this.#entry.buffer), 0, address - (this.#list?.futexOffset ?? 0));
  }

  /** Notes this process's pid namespace. Call it once the memory is known to be a mutex. */
  announceNamespace(): void {
    const found = Atomics.compareExchange(this.#words, FIELD.spins, 0, namespaceTag ??= findNamespaceTag());
    if (found !== 0 && found !== namespaceTag && found !== TURNSTILE.TAKEN) {
      Atomics.compareExchange(this.#words, FIELD.spins, found, TURNSTILE.FREE);
    }
  }

  /** False if the mutex needs no turnstile. */
  #enterTurnstile(): boolean {
    const words = this.#words;
    if ((words[FIELD.spins]! | 1) !== TURNSTILE.TAKEN) return false;
    let deadline: number | undefined;
    for (
      let tries = 0;
      Atomics.compareExchange(words, FIELD.spins, TURNSTILE.FREE, TURNSTILE.TAKEN) === TURNSTILE.TAKEN;
      tries++
    ) {
      if (tries < TURNSTILE_SPINS) continue;
      if (runtime.now() > (deadline ??= runtime.now() + TURNSTILE_MILLISECONDS)) break;
      futexWait(this.#address + FIELD.spins * Int32Array.BYTES_PER_ELEMENT, TURNSTILE.TAKEN, 0.05);
    }
    return true;
  }

  #leaveTurnstile(): void {
    Atomics.store(this.#words, FIELD.spins, TURNSTILE.FREE);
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
    if (!this.#list || this.#words[FIELD.word] !== 0) return false;
    const isInTurnstile = this.#enterTurnstile();
    const isTaken = this.#lockBriefly(this.#list);
    if (isInTurnstile) this.#leaveTurnstile();
    return isTaken;
  }

  #lockBriefly(list: ThreadList): boolean {
    const words = this.#words;
    if (words[FIELD.word] !== 0 || words[FIELD.owner] !== 0) return false;
    list.pending[0] = this.#entry[0]!;
    list.pending[1] = this.#entry[1]!;
    if (Atomics.compareExchange(words, FIELD.word, 0, list.threadId) !== 0) {
      list.pending[1] = list.pending[0] = 0;
      return false;
    }
    words[FIELD.count] = this.#signature;
    words[FIELD.owner] = this.#ownId = list.threadId;
    return this.#isBrief = true;
  }

  /** Gives whether anyone has begun to wait. */
  #unlockBrief({ pending }: ThreadList): boolean {
    this.#words[FIELD.owner] = 0;
    const found = Atomics.exchange(this.#words, FIELD.word, 0);
    pending[1] = pending[0] = 0;
    return (found & WAITERS) !== 0;
  }

  /**
   * Whether this thread still holds it. If the kernel has freed it by mistake and nobody has taken it, it does again.
   */
  #isStillHeld(): boolean {
    const words = this.#words;
    for (let word; words[FIELD.count] === this.#signature;) {
      if (((word = words[FIELD.word]!) & ~WAITERS) !== OWNER_DIED) return RobustMutex.holderIn(word) === this.#ownId;
      Atomics.compareExchange(words, FIELD.word, word, this.#ownId | word & WAITERS);
    }
    return false;
  }

  /** Takes a lost mutex off this thread's list. Its links are another holder's now, and glibc would follow them. */
  #abandon(): void {
    const list = this.#list;
    if (!list) return;
    const entry = this.#address - list.futexOffset;
    if (this.#isBrief) return void list.pending.fill(0);
    for (let at = list.head, next; (next = getInt64(pointerAt(at), 0)) !== list.head; at = next) {
      if (next !== entry) continue;
      // What came after it is not known any more. Such a mutex can still be unlocked, but is not freed if this thread dies.
      setInt64(pointerAt(at), 0, list.head);
      return;
    }
  }

  tryLock(): Taking {
    if (this.#words[FIELD.owner] === OWNER.NOT_RECOVERABLE) throw notRecoverable();
    if (this.holder !== 0) return "busy";
    const isInTurnstile = this.#enterTurnstile();
    const errno = this.holder !== 0 ? ERRNO.EBUSY : libc.pthread_mutex_trylock(this.#address);
    if (isInTurnstile) this.#leaveTurnstile();
    if (errno === 0 || errno === ERRNO.EOWNERDEAD) {
      this.#words[FIELD.count] = this.#signature;
      this.#ownId = this.#list?.threadId ?? this.holder;
      this.#isBrief = false;
    }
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

  /**
   * False if it was overwritten or taken while held. glibc may go on pointing at it, so its addresses must stay mapped.
   */
  unlock(): boolean {
    // All are woken, since one alone may have a busy event loop. That is done first, to keep the unlock itself short.
    if (this.#words[FIELD.word]! & WAITERS) futexChangeAndWake(this.#address, "clear-top-bit");
    const isInTurnstile = this.#enterTurnstile();
    let isUnlocked = this.#isStillHeld();
    let hasNewWaiters = false;
    if (!isUnlocked) this.#abandon();
    else if (this.#isBrief) hasNewWaiters = this.#unlockBrief(this.#list!);
    else {
      this.#words[FIELD.count] = 1;
      hasNewWaiters = (this.#words[FIELD.word]! & WAITERS) !== 0;
      isUnlocked = this.isSound && libc.pthread_mutex_unlock(this.#address) === 0;
    }
    if (isInTurnstile) this.#leaveTurnstile();
    if (hasNewWaiters) futexWake(this.#address, Infinity);
    return isUnlocked;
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
