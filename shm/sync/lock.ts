import { SystemError } from "../../sys/base/errno.ts";
import { MUTEX_BYTES, RobustMutex, type Taking, WAITERS } from "../../sys/futex/robust.ts";
import type { Area } from "../client/area.ts";
import type { Mapping } from "../client/mapping.ts";
import { WaitWord } from "./wait_word.ts";

/**
 * An unlock in C, and the kernel at a holder's death, wake one waiter. If that one is killed before it acts, nothing
 * wakes the rest, so they look for themselves this often.
 */
const LONGEST_SLEEP_MILLISECONDS = 1000;

/** The locks that this thread keeps between calls. They must stay mapped, however they are forgotten. */
const kept: Lock[] = [];
/** The mappings whose `close` ends those. */
const guarded = new WeakSet<Mapping>();

/** What a lock is kept for. */
export interface Keeper {
  /** Lets go of the lock. A second call does nothing. */
  end(): void;
}

/** A robust mutex in a mapping: a Mutex, or the lock on one end of a queue. */
export class Lock extends WaitWord {
  readonly #mapping: Mapping;
  readonly #area: Area;
  readonly #mutex: RobustMutex;
  readonly #unsound: () => SystemError;
  readonly #watchers = new Set<() => void>();
  #keeper: Keeper | undefined;

  /** `unsound` makes the error for memory that holds no such mutex. */
  constructor(mapping: Mapping, byteOffset: number, unsound: () => SystemError) {
    super(mapping, byteOffset, MUTEX_BYTES, WAITERS);
    this.#mapping = mapping;
    this.#area = mapping.locate(byteOffset, MUTEX_BYTES).area;
    this.#mutex = new RobustMutex(this.words, this.address);
    this.#unsound = unsound;
    if (!this.#mutex.isSound) throw unsound();
    this.#mutex.announceNamespace();
    if (!guarded.has(mapping)) Lock.#guard(mapping);
  }

  static #guard(mapping: Mapping): void {
    guarded.add(mapping);
    mapping.beforeClose.add(() =>
      kept.filter((lock) => lock.#mapping === mapping).forEach((lock) => lock.endKeeping())
    );
  }

  /** `briefly` promises a `release` before the program runs again. */
  take(briefly = false): Taking {
    if (!this.#mutex.isSound) throw this.#unsound();
    if (briefly && this.#mutex.tryLockBriefly()) return "taken";
    for (;;) {
      const taking = this.#mutex.tryLock();
      if (taking !== "busy") return taking;
      this.seen = this.value;
      if (RobustMutex.holderIn(this.seen) !== 0) return taking;
    }
  }

  release(): void {
    if (!this.#mutex.unlock()) this.#area.isPointedAt = true;
  }

  /** Keeps the lock that was just taken, until `letGo`. */
  keep(keeper: Keeper): void {
    this.#keeper = keeper;
    kept.push(this);
  }

  isKeptBy(keeper: Keeper): boolean {
    return this.#keeper === keeper;
  }

  letGo(): void {
    this.#keeper = undefined;
    const last = kept.pop()!;
    if (last !== this) kept[kept.indexOf(this)] = last;
    this.release();
    if (this.#watchers.size > 0) { for (const watcher of this.#watchers) queueMicrotask(watcher); }
  }

  endKeeping(): void {
    this.#keeper?.end();
  }

  /** The lock through which this thread keeps the same mutex, if it does. */
  #ownHolder(): Lock | undefined {
    return kept.find((lock) => this.#mutex.isSameAs(lock.#mutex));
  }

  override get longestSleep(): number {
    return LONGEST_SLEEP_MILLISECONDS;
  }

  protected override readonly isWokenAlone = true;

  protected override afterSleep(): void {
    this.#mutex.passOnWakeUp();
  }

  override sleep(milliseconds: number, signal?: AbortSignal): void {
    if (this.#ownHolder()) {
      throw new SystemError("EDEADLK", "this thread holds it already, and would wait for ever");
    }
    super.sleep(milliseconds, signal);
  }

  override watch(onChange: () => void, onError: (error: unknown) => void): (() => void) | undefined {
    const holder = this.#ownHolder();
    if (!holder) return super.watch(onChange, onError);
    holder.#watchers.add(onChange);
    return () => holder.#watchers.delete(onChange);
  }
}
