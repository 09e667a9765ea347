/** How a request waits, and how long work gives way to requests. */
import { attempt } from "../../sys/base/errno.ts";
import type { Caller } from "./requests.ts";

/** Something to wait for that the server itself brings about, so that waiting needs no event loop. */
export class WaitQueue {
  /** A signal to the caller ends the wait, with EINTR. */
  readonly isInterruptible: boolean;
  readonly #waiters = new Set<() => void>();

  constructor(isInterruptible = false) {
    this.isInterruptible = isInterruptible;
  }

  /** Gives the function that ends the wait. That says whether it was still waiting. */
  wait(waiter: () => void): () => boolean {
    this.#waiters.add(waiter);
    return () => this.#waiters.delete(waiter);
  }

  get isAwaited(): boolean {
    return this.#waiters.size > 0;
  }

  /** For a wait that has further steps. */
  woken(): Promise<void> {
    return new Promise((resolve) => this.wait(resolve));
  }

  /** Wakes those that are waiting now. */
  wakeAll(): void {
    for (const waiter of this.#waiters) waiter();
    this.#waiters.clear();
  }
}

/** Thrown to put a request off. The driver makes it again: for a promise, in a direct reaction to it. */
export class Postpone {
  readonly until: Promise<unknown> | WaitQueue;

  constructor(until: Promise<unknown> | WaitQueue) {
    this.until = until;
  }
}

/**
 * Postpones a request until what `begin` gives is over, if it gives anything. When the request is made again, this does
 * nothing, so a request waits here at most once.
 */
export function waitOnce(caller: Caller, begin: () => Postpone["until"] | undefined | false): void {
  const until = caller.resumed ? undefined : begin();
  if (until) throw new Postpone(until);
}

/** Whether this request has been begun before, by this server or by one that died. Some of its work may be done. */
export const isRetry = (caller: Caller): boolean => caller.resumed || caller.replayed;

/**
 * Answers that another thread has to find. A request that needs one is postponed, and finds it when it is made again.
 */
export class Lookups<Key, Answer> {
  readonly #running = new Map<Key, { until: Promise<unknown>; found?: { answer: Answer } }>();

  get(key: Key, find: () => Promise<Answer>): Answer {
    if (!this.#running.has(key)) {
      const until = find().then((answer) => this.#running.get(key)!.found = { answer });
      this.#running.set(key, { until });
      // The answer goes stale, so it is dropped one step after the waiting requests have been made again.
      void until.catch(() => {}).then(() => this.#running.delete(key));
    }
    this.await(key);
    return this.#running.get(key)!.found!.answer;
  }

  /** Postpones the request if this answer is being looked for. */
  await(key: Key): void {
    const lookup = this.#running.size === 0 ? undefined : this.#running.get(key);
    if (lookup && !lookup.found) throw new Postpone(lookup.until);
  }
}

/** Work that yields after each small step. */
export type Steps<Result = void> = Generator<void, Result, void>;

/** Does all the steps now. */
export function finish<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** The longest that a request waits behind tasks. */
const SLICE_MILLISECONDS = 1;

/** Whether that was the end. */
function slice(steps: Steps<unknown>): boolean {
  const deadline = performance.now() + SLICE_MILLISECONDS;
  do if (steps.next().done) return true; while (performance.now() < deadline);
  return false;
}

/** Long work, done a slice at a time between requests. */
export class BackgroundTasks {
  /** Work can be added as a promise settles, while the driver sleeps. */
  whenAdded = (): void => {};
  readonly #queue: { steps: Steps<unknown>; done: WaitQueue }[] = [];

  get isEmpty(): boolean {
    return this.#queue.length === 0;
  }

  /** Gives the wait queue that is woken when the work has ended, also by failing. */
  add(steps: Steps<unknown>): WaitQueue {
    const done = new WaitQueue();
    this.#queue.push({ steps, done });
    this.whenAdded();
    return done;
  }

  /** Does a first slice now. Gives undefined if that was all, and otherwise its wait queue. */
  begin(steps: Steps<unknown>): WaitQueue | undefined {
    return slice(steps) ? undefined : this.add(steps);
  }

  /** One slice of the task whose turn it is. */
  work(): void {
    const task = this.#queue.shift();
    if (!task) return;
    let isOver = true;
    try {
      isOver = attempt(() => slice(task.steps)) ?? true;
    } finally {
      if (isOver) task.done.wakeAll();
      else this.#queue.push(task);
    }
  }
}
