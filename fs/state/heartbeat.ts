import type { Session } from "../../shm/store/session.ts";
import { libc } from "../../sys/runtime/libc.ts";
import { SERVER_FD } from "./server_config.ts";

/**
 * What the server shows the supervisor's watchdog. Only a watchdog that has a wake-up pipe ever says that it is asleep.
 */
export class Heartbeat {
  readonly #cells: Float64Array;
  readonly #count: number;
  readonly #isAsleep: number;

  constructor(session: Session) {
    this.#cells = session.cells;
    ({ pulse: this.#count, isAsleep: this.#isAsleep } = session.record("watchdog"));
  }

  get count(): number {
    return this.#cells[this.#count]!;
  }

  set isAsleep(isAsleep: boolean) {
    this.#cells[this.#isAsleep] = Number(isAsleep);
  }

  /** The server has taken a request, or a step in loading its state. */
  beat(): void {
    this.#cells[this.#count]!++;
    if (this.#cells[this.#isAsleep] === 0) return;
    this.isAsleep = false;
    libc.write(SERVER_FD.wakeUpPipe, new Uint8Array(1), 1);
  }
}
