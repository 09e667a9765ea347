/** Notices a server that leaves requests unanswered, and an unmount that a stuck server would never report. */
import { Session } from "../../shm/store/session.ts";
import { attempt } from "../../sys/base/errno.ts";
import { isHungUp, pipe, readSome, setStatusFlags, waitReadable, writeAll } from "../../sys/files/io.ts";
import { O } from "../../sys/runtime/constants.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { Request } from "../drivers/native/request.ts";
import { Heartbeat } from "../state/heartbeat.ts";

/** The longest pause between two looks at a busy server. */
const TICK_MILLISECONDS = 250;
/** A server that is loading may be silent for at least this long. */
export const LOADING_MILLISECONDS = 10_000;

export interface Alarms {
  stuck(milliseconds: number): void;
  unmounted(): void;
}

export class Watchdog {
  /** The server writes to it to wake the watchdog. */
  readonly wakeUpPipe: number;
  readonly #heard: number;
  readonly #fuse: number;
  readonly #heartbeat: Heartbeat;
  readonly #inHand: Request;
  /** In milliseconds. */
  readonly #patience: number;
  /** A server is starting. It counts its steps then too, but the runtime can pause it for long. */
  #isLoading = false;
  /** Counted in ticks, so that a machine that was suspended does not look like a hang. */
  #silence = 0;
  #isStopped = false;
  #wake = () => {};

  /** A `patience` of 0 is endless. */
  constructor(fuse: number, sessionFd: number, patience: number) {
    const session = new Session(sessionFd);
    [this.#heard, this.wakeUpPipe] = pipe();
    this.#fuse = fuse;
    this.#heartbeat = new Heartbeat(session);
    this.#inHand = new Request(session.bytes("request"));
    this.#patience = patience || Infinity;
    setStatusFlags(this.wakeUpPipe, O.NONBLOCK);
  }

  set isLoading(isLoading: boolean) {
    this.#isLoading = isLoading;
    this.#silence = 0;
  }

  get #hasWork(): boolean {
    return this.#inHand.length > 0 || waitReadable(this.#fuse, 0);
  }

  /** Sleeps until a request comes. A live server then writes to the pipe; a stuck one leaves /dev/fuse readable. */
  async #sleep(): Promise<void> {
    this.#heartbeat.isAsleep = true;
    if (!this.#hasWork) await runtime.readable(this.#heard, this.#fuse);
    this.#heartbeat.isAsleep = false;
    if (waitReadable(this.#heard, 0)) readSome(this.#heard);
  }

  /** Resolves after `stop`, or an unmount. */
  async watch(alarms: Alarms): Promise<void> {
    const tick = Math.min(TICK_MILLISECONDS, this.#patience / 4);
    while (!this.#isStopped && !isHungUp(this.#fuse)) {
      const before = this.#heartbeat.count;
      await new Promise<void>((resolve) => setTimeout(this.#wake = resolve, tick));
      if (this.#isStopped) return;
      const isSilent = this.#heartbeat.count === before;
      this.#silence = isSilent && this.#hasWork ? this.#silence + tick : 0;
      if (isSilent && this.#silence === 0) await this.#sleep();
      const patience = Math.max(this.#patience, this.#isLoading ? LOADING_MILLISECONDS : 0);
      if (this.#silence < patience) continue;
      this.#silence = 0;
      alarms.stuck(patience);
    }
    if (!this.#isStopped) alarms.unmounted();
  }

  stop(): void {
    this.#isStopped = true;
    this.#wake();
    attempt(() => writeAll(this.wakeUpPipe, "\n"));
  }
}
