import type { Session } from "../../shm/session.ts";
import { attempt, ERRNO, SystemError } from "../../sys/errno.ts";
import { setNonBlocking, waitReadable } from "../../sys/io.ts";
import { errorOf, libc } from "../../sys/libc.ts";
import { shrinkHeaps } from "../../sys/memory.ts";
import { runtime } from "../../sys/runtime.ts";
import { type Postpone, SERVER_FD, type ServerConfig } from "../contracts.ts";
import { reportFault } from "../failures.ts";
import { Filesystem } from "../filesystem.ts";
import { Parts } from "../parts.ts";
import { OPCODE } from "./abi.ts";
import { Connection } from "./connection.ts";
import { dispatch } from "./dispatch.ts";
import { InFlight } from "./in_flight.ts";

/** After a request, the next is looked for this many times, because waking up costs more than most requests do. */
const SPINS = { beforeTidying: 6, beforeSleep: 60 } as const;
/** How many requests are served between looks at the clock, and between turns of the event loop when that has work. */
const BATCH = { alone: 1024, sharing: 16 } as const;
/** Shrinking the heap also drops compiled code, which slows the next few thousand requests. */
const SHRINK = { afterRequests: 400_000, afterMilliseconds: 500 } as const;
/** A request that has been in hand at this many deaths is taken to be their cause. */
const MAX_REPLAYS = 4;
/** What read(2) on /dev/fuse says when there is merely nothing to do. */
const TRANSIENT: readonly number[] = [ERRNO.EAGAIN, ERRNO.EINTR, ERRNO.ENOENT];

/** Serves /dev/fuse, one request at a time. It blocks the thread, except while a postponed request needs the event loop. */
export class NativeDriver {
  readonly fs: Filesystem;
  readonly #session: Session;
  readonly #inFlight: InFlight;
  readonly #connection: Connection;
  #unmounted = false;
  #backgroundWork = 0;
  #wake: () => void = () => {};
  #isWatching = false;
  #servedSinceShrink = 0;

  /** When this returns, the mount answers. */
  constructor(config: ServerConfig, session: Session) {
    this.#session = session;
    this.#inFlight = new InFlight(session);
    this.#connection = new Connection(SERVER_FD.fuse, config, session);
    this.#connection.onBackgroundWork = (work) => this.#track(work);
    this.fs = new Filesystem(new Parts(config, session, this.#connection));
    setNonBlocking(SERVER_FD.fuse);
    const { tree, limbo } = this.fs.parts.volume;
    while (!this.#connection.isInitialized) {
      if (this.#unmounted) {
        throw new SystemError("EPROTO", "Cannot start: the kernel gave up the mount; mmapfs needs Linux 5.8");
      }
      if (this.#inFlight.request.length > 0 || this.#receive()) this.#serve(false, false);
      else waitReadable(SERVER_FD.fuse, 100);
    }
    this.#connection.closeStrayBackings((id) => tree.all().some((node) => node.backingId === id));
    this.#connection.probe(limbo.fd);
    this.#recover();
  }

  /** Finishes what an earlier server had in hand. */
  #recover(): void {
    const { left, leftPostponed, request, reply } = this.#inFlight;
    if (left === "answered") this.#connection.send(reply);
    else if (request.length > 0 && this.#inFlight.countReplay() < MAX_REPLAYS) this.#serve(true, false);
    else if (request.length > 0) this.#connection.send(reply.start().finish(request.unique, -ERRNO.EIO));
    this.#inFlight.clear();
    this.fs.settle();
    for (const row of leftPostponed) {
      this.#inFlight.restore(row);
      this.#serve(true, false);
    }
  }

  #receive(): boolean {
    const { buffer } = this.#inFlight.request;
    if (libc.read(SERVER_FD.fuse, buffer, buffer.length) > 0) return true;
    const errno = runtime.errno();
    if (errno === ERRNO.ENODEV || errno === ERRNO.ECONNABORTED) this.#unmounted = true;
    else if (!TRANSIENT.includes(errno)) throw errorOf(errno);
    return false;
  }

  /** Serves the request in the buffer. */
  #serve(replayed: boolean, resumed: boolean): void {
    const { request, reply } = this.#inFlight;
    request.start();
    request.replayed = replayed;
    request.resumed = resumed;
    this.#session.begin();
    const rest = request.opcode === OPCODE.INIT
      ? this.#connection.initialize(request, reply)
      : dispatch(this.fs, request, reply);
    if (typeof rest === "function") {
      // Not yet marked as answered, so that after a crash the work is done, and the second reply is ignored.
      this.#connection.send(reply);
      this.#guard("Finishing a request", rest);
      reply.start();
    } else if (rest) this.#postpone(rest);
    this.#inFlight.markAnswered();
    this.#connection.send(reply);
    this.#inFlight.clear();
    this.#guard("Clearing up", () => this.fs.settle());
  }

  #guard(what: string, work: () => void): void {
    try {
      work();
    } catch (error) {
      if (!(error instanceof SystemError)) reportFault(this.fs.parts, what, error);
    }
  }

  #postpone({ until }: Postpone): void {
    const { request, reply } = this.#inFlight;
    const row = attempt(() => this.#inFlight.postpone());
    if (row === undefined) return void reply.finish(request.unique, -ERRNO.EAGAIN);
    const resume = () => {
      this.#inFlight.restore(row);
      this.#serve(false, true);
    };
    this.#track(until.then(resume, resume));
  }

  #track(work: Promise<unknown>): void {
    this.#backgroundWork++;
    void work.finally(() => {
      this.#backgroundWork--;
      this.#wake();
    });
  }

  #tidy(): void {
    this.#guard("Clearing up", () => this.fs.parts.volume.tidy());
  }

  /** Serves requests until they stop coming, or a batch is done. */
  #drain(): void {
    for (let served = 0, idle = 0; !this.#unmounted;) {
      const sharing = this.#backgroundWork > 0;
      if (served >= (sharing ? BATCH.sharing : BATCH.alone)) return;
      if (this.#receive()) {
        this.#serve(false, false);
        served++;
        this.#servedSinceShrink++;
        idle = 0;
      } else if (sharing || served === 0 || ++idle > SPINS.beforeSleep) return;
      else if (idle === SPINS.beforeTidying) this.#tidy();
    }
  }

  /** Lets the event loop run until a request comes or some background work ends. */
  #yield(): Promise<void> {
    if (!this.#isWatching) {
      this.#isWatching = true;
      void runtime.readable(SERVER_FD.fuse).then(() => {
        this.#isWatching = false;
        this.#wake();
      });
    }
    return new Promise((resolve) => this.#wake = resolve);
  }

  /** The first pause after much work is used to give memory back. */
  #sleep(milliseconds: number): void {
    const shrinks = this.#servedSinceShrink > SHRINK.afterRequests;
    if (
      waitReadable(SERVER_FD.fuse, shrinks ? Math.min(milliseconds, SHRINK.afterMilliseconds) : milliseconds) ||
      !shrinks
    ) return;
    this.#servedSinceShrink = 0;
    shrinkHeaps();
  }

  /** Resolves when the filesystem has been unmounted. */
  async run(): Promise<void> {
    const { reaper } = this.fs.parts;
    for (this.#drain(); !this.#unmounted; this.#drain()) {
      this.#tidy();
      if (reaper.untilDue() === 0) this.#guard("Reaping", () => reaper.run());
      if (this.#backgroundWork > 0) await this.#yield();
      else this.#sleep(reaper.untilDue());
    }
  }
}
