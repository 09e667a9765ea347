import { explanation, SystemError } from "../../sys/base/errno.ts";
import { afterTurn, alarm } from "../../sys/base/timers.ts";
import type { Mapping, WaitOptions } from "../client/mapping.ts";
import { type Attempt, Obstacle, timedOut, timeoutOf } from "./obstacle.ts";

interface Call {
  readonly attempt: Attempt<unknown>;
  readonly promise: () => Promise<unknown>;
  readonly resolve: (result: unknown) => void;
  readonly reject: (reason: unknown) => void;
  readonly tidy: () => void;
}

/** Calls that need no wait run on from one to the next, and would otherwise keep timers and I/O out for ever. */
const LONGEST_STREAK_MILLISECONDS = 1;
let streakStart: number | undefined;

function owesTurn(): boolean {
  if (streakStart !== undefined) return performance.now() - streakStart > LONGEST_STREAK_MILLISECONDS;
  streakStart = performance.now();
  afterTurn(() => streakStart = undefined);
  return false;
}

/**
 * The awaited calls on one lock, or on one end of a queue, served in the order in which they were made. Only the first
 * waits in the kernel. A call is settled in the same step as its attempt, so a time-out or an abort loses nothing.
 */
export class Line {
  readonly #mapping: Mapping;
  readonly #action: string;
  readonly #calls = new Set<Call>();
  #stopWaiting: (() => void) | undefined;

  /** `action` completes "Cannot". */
  constructor(mapping: Mapping, action: string) {
    this.#mapping = mapping;
    this.#action = action;
  }

  join<T>(attempt: Attempt<T>, options: WaitOptions | undefined): Promise<T> {
    try {
      const timeout = timeoutOf(options);
      const isFirst = this.#calls.size === 0;
      let obstacle: Obstacle | undefined;
      if (isFirst && !owesTurn()) {
        const result = attempt();
        if (!(result instanceof Obstacle)) return Promise.resolve(result);
        obstacle = result;
      }
      const promise = this.#add(attempt, timeout, options?.signal);
      if (isFirst && !this.#wait(obstacle)) this.#serve();
      return promise as Promise<T>;
    } catch (error) {
      return Promise.reject(explanation(this.#action, error));
    }
  }

  #add(attempt: Attempt<unknown>, timeout: number, signal: AbortSignal | undefined): Promise<unknown> {
    const promise: Promise<unknown> = new Promise((resolve, reject) => {
      const leave = (reason: unknown) => {
        this.#fail(call, reason);
        this.#serve();
      };
      const abort = () => leave(signal!.reason);
      const callOff = alarm(timeout, () => {
        this.#serve();
        if (this.#calls.has(call)) leave(timedOut(timeout));
      });
      const tidy = () => (callOff(), signal?.removeEventListener("abort", abort));
      const call: Call = { attempt, promise: () => promise, resolve, reject, tidy };
      signal?.addEventListener("abort", abort);
      this.#calls.add(call);
      this.#mapping.beforeClose.add(this.abandon);
    });
    return promise;
  }

  #remove(call: Call): void {
    call.tidy();
    this.#calls.delete(call);
    if (this.#calls.size === 0) this.#mapping.beforeClose.delete(this.abandon);
  }

  #fail(call: Call, reason: unknown): void {
    this.#remove(call);
    call.reject(explanation(this.#action, reason));
  }

  #endWait(): void {
    this.#stopWaiting?.();
    this.#stopWaiting = undefined;
  }

  /** Waits for an obstacle to go, or without one for a turn of the event loop. False if it has gone already. */
  #wait(obstacle: Obstacle | undefined): boolean {
    let isOver = false;
    const resume = () => isOver || this.#serve();
    const failAll = (error: unknown) =>
      isOver || (this.#endWait(), this.#calls.forEach((call) => this.#fail(call, error)));
    try {
      const unwatch = obstacle ? obstacle.watch(resume, failAll) : (afterTurn(resume), () => {});
      if (!unwatch) return false;
      const callOff = alarm(obstacle?.longestSleep ?? Infinity, resume);
      this.#stopWaiting = () => (isOver = true, callOff(), unwatch());
    } catch (error) {
      failAll(error);
    }
    return true;
  }

  #serve(): void {
    this.#endWait();
    for (const call of this.#calls) {
      try {
        let result = call.attempt();
        for (; result instanceof Obstacle; result = call.attempt()) {
          if (this.#wait(owesTurn() ? undefined : result)) return;
        }
        this.#remove(call);
        call.resolve(result);
      } catch (error) {
        this.#fail(call, error);
      }
    }
  }

  /** Rejects every call. Closing during a wait must not end the process with an unhandled rejection. */
  readonly abandon = (): void => {
    this.#endWait();
    for (const call of this.#calls) {
      call.promise().catch(() => {});
      this.#fail(call, new SystemError("EBADF", "it was closed"));
    }
  };
}
