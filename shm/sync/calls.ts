import { explanation } from "../../sys/base/errno.ts";
import type { Mapping, WaitOptions } from "../client/mapping.ts";
import { Line } from "./line.ts";
import { type Attempt, block, Obstacle } from "./obstacle.ts";
import type { QueueEnd } from "./queue_end.ts";

/** A `try` form waits this long for a peer that is in the middle of a copy. */
const TRY_PATIENCE_MILLISECONDS = 100;

/** The calls on one end of a queue, in their three forms. */
export class Calls {
  readonly line: Line;
  readonly #end: QueueEnd;
  readonly #action: string;
  readonly #sends: boolean;

  /** Where it `sends`, no call overtakes one that is being awaited. */
  constructor(mapping: Mapping, end: QueueEnd, action: string, sends: boolean) {
    this.#end = end;
    this.#action = action;
    this.#sends = sends;
    this.line = new Line(mapping, action, sends);
  }

  #inTurn<T>(attempt: Attempt<T>): Attempt<T> {
    return this.#sends && !this.line.isEmpty ? () => this.line.advance() ?? attempt() : attempt;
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
        if (!(result instanceof Obstacle)) return result;
        if (result !== this.#end.lock || this.#end.hasInHand) return undefined;
        if (performance.now() > (deadline ??= performance.now() + TRY_PATIENCE_MILLISECONDS)) return undefined;
        result.sleep(1);
      }
    } catch (error) {
      throw explanation(this.#action, error);
    }
  }

  awaited<T>(attempt: Attempt<T>, options: WaitOptions | undefined): Promise<T> {
    return this.line.join(attempt, options);
  }
}
