import { explanation, SystemError } from "../../sys/base/errno.ts";
import { alarm, isTurnOwed, keepAlive, nextTurn } from "../../sys/futex/timers.ts";
import type { Mapping, WaitOptions } from "../client/mapping.ts";
import { type Attempt, timedOut, timeoutOf, WaitWord } from "./wait_word.ts";

interface Call {
  readonly attempt: Attempt<unknown>;
  readonly promise: () => Promise<unknown>;
  readonly resolve: (result: unknown) => void;
  readonly reject: (reason: unknown) => void;
  readonly tidy: () => void;
}

/**
 * The awaited calls on one lock, or on one end of a queue, served in the order in which they were made. Only the first
 * waits in the kernel. A call's outcome is fixed in the same step as its attempt, so a time-out or an abort loses nothing.
 */
export class PendingCalls {
  readonly #mapping: Mapping;
  readonly #action: string;
  readonly #carriesData: boolean;
  readonly #calls = new Set<Call>();
  #stopWaiting: (() => void) | undefined;
  #keepsAlive = true;
  #letEnd: (() => void) | undefined;

  /** `action` completes "Cannot". `carriesData` says that something is lost if one of the calls fails. */
  constructor(mapping: Mapping, action: string, carriesData = false) {
    this.#mapping = mapping;
    this.#action = action;
    this.#carriesData = carriesData;
  }

  get isEmpty(): boolean {
    return this.#calls.size === 0;
  }

  /** Whether waiting calls keep the process alive. */
  set keepsAlive(keepsAlive: boolean) {
    this.#keepsAlive = keepsAlive;
    this.#holdProcess();
  }

  #holdProcess(): void {
    if (this.#keepsAlive && !this.isEmpty) return void (this.#letEnd ??= keepAlive());
    this.#letEnd?.();
    this.#letEnd = undefined;
  }

  join<T>(attempt: Attempt<T>, options: WaitOptions | undefined): Promise<T> {
    try {
      const timeout = timeoutOf(options);
      const result = this.isEmpty ? attempt() : undefined;
      if (this.isEmpty && !(result instanceof WaitWord)) {
        return isTurnOwed() ? nextTurn().then(() => result as T) : Promise.resolve(result as T);
      }
      const promise = this.#add(attempt, timeout, options?.signal);
      if (result instanceof WaitWord && !this.#wait(isTurnOwed() ? undefined : result)) this.#serve();
      this.#holdProcess();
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
      const tidy = () => {
        callOff();
        signal?.removeEventListener("abort", abort);
      };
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
    if (!this.isEmpty) return;
    this.#endWait();
    this.#mapping.beforeClose.delete(this.abandon);
    this.#holdProcess();
  }

  #fail(call: Call, reason: unknown): void {
    this.#remove(call);
    call.reject(explanation(this.#action, reason));
  }

  #endWait(): void {
    this.#stopWaiting?.();
    this.#stopWaiting = undefined;
  }

  /** Waits for a wait word to go, or without one for a turn of the event loop. False if it has gone already. */
  #wait(waitWord: WaitWord | undefined): boolean {
    let isOver = false;
    const resume = () => isOver || this.#serve();
    const failAll = (error: unknown) => isOver || this.#calls.forEach((call) => this.#fail(call, error));
    try {
      if (!waitWord) void nextTurn().then(resume);
      const unwatch = waitWord ? waitWord.watch(resume, failAll) : () => {};
      if (!unwatch) return false;
      const callOff = alarm(waitWord?.longestSleep ?? Infinity, resume);
      this.#stopWaiting = () => {
        isOver = true;
        callOff();
        unwatch();
      };
    } catch (error) {
      failAll(error);
    }
    return true;
  }

  /** Carries out the calls that can go now. Gives what the first of the others waits for. */
  advance(): WaitWord | undefined {
    for (const call of this.#calls) {
      try {
        const result = call.attempt();
        if (result instanceof WaitWord) return result;
        this.#remove(call);
        call.resolve(result);
      } catch (error) {
        this.#fail(call, error);
      }
    }
  }

  #serve(): void {
    this.#endWait();
    for (let waitWord; (waitWord = this.advance());) if (this.#wait(isTurnOwed() ? undefined : waitWord)) return;
  }

  /**
   * Rejects every call. A wait that is cut short must not end the process with an unhandled rejection, unless data is
   * lost.
   */
  readonly abandon = (): void => {
    for (const call of this.#calls) {
      if (!this.#carriesData) call.promise().catch(() => {});
      this.#fail(call, new SystemError("EBADF", "it was closed"));
    }
  };
}
