import { explanation, hasCode } from "../../sys/base/errno.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import type { Mapping, WaitOptions } from "../client/mapping.ts";
import { PendingCalls } from "./pending_calls.ts";
import { type Attempt, block, WaitWord } from "./wait_word.ts";
import type { QueueEnd } from "./queue_end.ts";

/** A `try` form waits this long for a peer that is in the middle of a copy. */
const TRY_PATIENCE_MILLISECONDS = 100;

/** The calls on one end of a queue, in their three forms. */
export class Calls {
  readonly pending: PendingCalls;
  readonly #end: QueueEnd;
  readonly #action: string;
  readonly #sends: boolean;

  /** Where it `sends`, no call overtakes one that is being awaited. */
  constructor(mapping: Mapping, end: QueueEnd, action: string, sends: boolean) {
    this.#end = end;
    this.#action = action;
    this.#sends = sends;
    this.pending = new PendingCalls(mapping, action, sends);
  }

  #inTurn<T>(attempt: Attempt<T>): Attempt<T> {
    return this.#sends && !this.pending.isEmpty ? () => this.pending.advance() ?? attempt() : attempt;
  }

  blocking<T>(attempt: Attempt<T>, options: WaitOptions | undefined): T {
    try {
      return block(this.#inTurn(attempt), options);
    } catch (error) {
      throw explanation(this.#action, error);
    }
  }

  trying<T>(attempt: Attempt<T>): T | undefined {
    try {
      for (let deadline: number | undefined;;) {
        const result = this.#inTurn(attempt)();
        if (!(result instanceof WaitWord)) return result;
        if (result !== this.#end.lock || this.#end.hasInHand) return undefined;
        if (runtime.now() > (deadline ??= runtime.now() + TRY_PATIENCE_MILLISECONDS)) return undefined;
        result.sleep(1);
      }
    } catch (error) {
      throw explanation(this.#action, error);
    }
  }

  tryingUnlessEnded<T>(attempt: Attempt<T>): T | undefined {
    try {
      return this.trying(attempt);
    } catch (error) {
      if (!hasCode(error, "EPIPE")) throw error;
    }
  }

  awaited<T>(attempt: Attempt<T>, options: WaitOptions | undefined): Promise<T> {
    return this.pending.join(attempt, options);
  }
}
