/**
 * Whether to look for the next request before sleeping. On a quiet machine that saves waking a core, which costs more
 * than most requests do. On a busy one it uses up the server's turn, and every client then waits for the next.
 */
import { timesPreempted } from "../../../sys/process/processes.ts";

/** How many times the next request is looked for. */
const LOOKS = 80;
/** In requests: how often it is judged whether that pays, and for how long it is given up if not. */
const PERIOD = { judged: 64, leastRest: 64, mostRest: 16384 } as const;
/** In one period, more of either shows that it does not pay. */
const MOST = { preemptions: 1, misses: 16 } as const;

export class Spinning {
  /** The requests to go until it is judged, or tried again. */
  #left: number = PERIOD.judged;
  #isResting = false;
  #rest: number = PERIOD.leastRest;
  #misses = 0;
  #preempted = timesPreempted();

  get looks(): number {
    return this.#isResting ? 0 : LOOKS;
  }

  /** No request came. */
  missed(): void {
    this.#misses++;
  }

  served(): void {
    if (--this.#left > 0) return;
    const preempted = timesPreempted();
    const wasInVain = preempted - this.#preempted > MOST.preemptions || this.#misses > MOST.misses;
    if (!this.#isResting) {
      this.#rest = wasInVain ? Math.min(2 * this.#rest, PERIOD.mostRest) : Math.max(this.#rest / 2, PERIOD.leastRest);
    }
    this.#isResting = !this.#isResting && wasInVain;
    this.#left = this.#isResting ? this.#rest : PERIOD.judged;
    this.#preempted = preempted;
    this.#misses = 0;
  }
}
