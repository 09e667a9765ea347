import type { Session } from "../../../shm/store/session.ts";
import { attempt, ERRNO, SystemError } from "../../../sys/base/errno.ts";
import { setStatusFlags, waitReadable } from "../../../sys/files/io.ts";
import { shrinkHeaps } from "../../../sys/process/memory.ts";
import { O } from "../../../sys/runtime/constants.ts";
import { callAsync, errorOf, libc } from "../../../sys/runtime/libc.ts";
import { runtime } from "../../../sys/runtime/runtime.ts";
import { Filesystem } from "../../filesystem.ts";
import { Heartbeat } from "../../state/heartbeat.ts";
import { SERVER_FD, type ServerConfig } from "../../state/server_config.ts";
import { Postpone, WaitQueue } from "../../state/waiting.ts";
import { Subsystems } from "../../subsystems.ts";
import { reportFault } from "../failures.ts";
import { OPCODE } from "./abi.ts";
import { Connection } from "./connection.ts";
import { dispatch } from "./dispatch.ts";
import { InFlight } from "./in_flight.ts";
import { Parked } from "./parked.ts";
import { Spinning } from "./spinning.ts";

/** What can wait is done once a client has not come straight back. */
const LOOKS_BEFORE_TIDYING = 6;
/** How many requests are served between looks at the clock, and between turns of other work when there is some. */
const BATCH = { alone: 1024, sharing: 16 } as const;
/** Shrinking the heap also drops compiled code, which slows the next few thousand requests. */
const SHRINK = { afterRequests: 400_000, afterMilliseconds: 500 } as const;
/** The kernel mixes FORGETs in with other requests, many in each batch, so none is still waiting after this many. */
const MOVED_ON_AFTER = 4096;
/** If this many servers died while serving one request, that request is taken to be the cause. */
const MAX_REPLAYS = 4;
/** What read(2) on /dev/fuse says when it should merely be tried again. */
const TRANSIENT: readonly number[] = [ERRNO.EINTR, ERRNO.ENOENT];
/** The requests that nobody waits for. */
const UNAWAITED: readonly number[] = [OPCODE.RELEASE, OPCODE.RELEASEDIR, OPCODE.FORGET, OPCODE.BATCH_FORGET];

/**
 * Serves /dev/fuse, one request at a time. It blocks the thread, except while a postponed request needs the event loop.
 */
export class NativeDriver {
  readonly fs: Filesystem;
  readonly #session: Session;
  readonly #inFlight: InFlight;
  readonly #connection: Connection;
  readonly #heartbeat: Heartbeat;
  readonly #parked = new Parked();
  readonly #spinning = new Spinning();
  #releasesSincePause = 0;
  #readWhileAwaited = 0;
  #unmounted = false;
  #backgroundWork = 0;
  #wake: () => void = () => {};
  #isWatching = false;
  /** A read of /dev/fuse waits for a request. */
  #isBlocking = false;
  #servedSinceShrink = 0;

  /** When this returns, the mount answers. */
  constructor(config: ServerConfig, session: Session) {
    this.#session = session;
    this.#heartbeat = new Heartbeat(session);
    this.#heartbeat.beat();
    this.#inFlight = new InFlight(session);
    this.#connection = new Connection(SERVER_FD.fuse, config, session);
    this.#connection.onBackgroundWork = (work) => this.#track(work);
    this.fs = new Filesystem(new Subsystems(config, session, this.#connection));
    setStatusFlags(SERVER_FD.fuse, O.NONBLOCK);
    const { tree, events, tasks, lifetimes: { trash }, owners: { server } } = this.fs.subsystems.volume;
    tasks.whenAdded = () => this.#wake();
    while (!this.#connection.isInitialized) {
      if (this.#unmounted) {
        throw new SystemError("EPROTO", "Cannot start: the kernel gave up the mount; mmapfs needs Linux 5.8");
      }
      if (this.#inFlight.request.length > 0 || this.#receive()) this.#serve(false, false);
      else waitReadable(SERVER_FD.fuse, 100);
    }
    this.#connection.closeStrayBackings((id) => tree.all().some((node) => node.backingId === id));
    this.#connection.probe(trash.fd);
    if (config.replaces) {
      events.note(
        { pid: config.supervisor, uid: server.uid },
        "(the server)",
        "replace",
        "supervisor",
        config.replaces,
      );
    }
    this.#recover();
  }

  /** Finishes the requests that an earlier server read and did not answer. */
  #recover(): void {
    const { left, leftPostponed, request, reply } = this.#inFlight;
    for (const row of leftPostponed) this.#parked.expect(this.#inFlight.uniqueOf(row));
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
    const { caughtUp, movedOn } = this.#connection;
    this.#readWhileAwaited = movedOn.isAwaited ? this.#readWhileAwaited + 1 : 0;
    if (this.#readWhileAwaited > MOVED_ON_AFTER) movedOn.wakeAll();
    if (libc.read(SERVER_FD.fuse, buffer, buffer.length) > 0) return true;
    const errno = runtime.errno();
    if (errno === ERRNO.EAGAIN) {
      this.#releasesSincePause = 0;
      caughtUp.wakeAll();
      movedOn.wakeAll();
    } else if (errno === ERRNO.ENODEV || errno === ERRNO.ECONNABORTED) this.#unmounted = true;
    else if (!TRANSIENT.includes(errno)) throw errorOf(errno);
    return false;
  }

  /**
   * A release that the kernel holds back could be overtaken by the request that needs what it frees. So after that
   * many, other requests wait for the rest.
   */
  #carryOut(): ReturnType<typeof dispatch> {
    const { request, reply } = this.#inFlight;
    const { opcode } = request;
    if (opcode === OPCODE.INIT) return this.#connection.initialize(request, reply);
    if (opcode === OPCODE.INTERRUPT) {
      reply.start();
      this.#parked.interrupt(request.number());
      return;
    }
    if (opcode === OPCODE.RELEASE) this.#releasesSincePause++;
    if (this.#releasesSincePause < this.#connection.backgroundLimit || request.resumed || UNAWAITED.includes(opcode)) {
      return dispatch(this.fs, request, reply);
    }
    reply.start();
    return new Postpone(this.#connection.caughtUp);
  }

  /** Serves the request in the buffer. */
  #serve(replayed: boolean, resumed: boolean): void {
    const { request, reply } = this.#inFlight;
    request.start();
    request.agreedFlags = this.#connection.agreedFlags;
    request.replayed = replayed;
    request.resumed = resumed;
    this.#heartbeat.beat();
    this.#session.begin();
    const rest = this.#carryOut();
    if (typeof rest === "function") {
      // Not yet marked as answered, so that after a crash the work is done, and the second reply is ignored.
      this.#connection.send(reply);
      this.#guard("Finishing a request", rest);
      reply.start();
    }
    if (!(rest instanceof Postpone && this.#postpone(rest))) this.#parked.answered(request.unique);
    this.#inFlight.markAnswered();
    this.#connection.send(reply);
    this.#inFlight.clear();
    this.#guard("Clearing up", () => this.fs.settle());
  }

  #guard(what: string, work: () => void): void {
    try {
      work();
    } catch (error) {
      if (!(error instanceof SystemError)) reportFault(this.fs.subsystems, what, error);
    }
  }

  /** False if the request has been answered instead. */
  #postpone({ until }: Postpone): boolean {
    const { request, reply } = this.#inFlight;
    const { unique, replayed } = request;
    const givesUp = until instanceof WaitQueue && until.isInterruptible && this.#parked.isInterrupted(unique);
    const row = givesUp ? undefined : attempt(() => this.#inFlight.postpone());
    if (row === undefined) {
      reply.finish(unique, givesUp ? -ERRNO.EINTR : -ERRNO.EAGAIN);
      return false;
    }
    // A request that only waited for RELEASEs has not reached the filesystem yet, so it is not a retry.
    const resumed = until !== this.#connection.caughtUp;
    const resume = () => {
      this.#inFlight.restore(row);
      this.#serve(replayed, resumed);
    };
    this.#parked.expect(unique);
    if (until instanceof WaitQueue) this.#parked.wait(unique, until, resume);
    else this.#track(until.then(resume, resume));
    return true;
  }

  #track(work: Promise<unknown>): void {
    this.#backgroundWork++;
    void work.finally(() => {
      this.#backgroundWork--;
      this.#wake();
    });
  }

  #tidy(): void {
    this.#guard("Clearing up", () => this.fs.subsystems.volume.lifetimes.tidy());
  }

  /** Whether there is something to do without any request, or as soon as none is waiting. */
  get #isBusy(): boolean {
    const { caughtUp, movedOn, backgroundLimit } = this.#connection;
    return this.fs.hasTasks || this.#parked.hasReady || this.#releasesSincePause > backgroundLimit / 2 ||
      caughtUp.isAwaited || movedOn.isAwaited;
  }

  get #onlyWaits(): boolean {
    return this.#backgroundWork === 0 && !this.#isBusy && this.fs.alsoWakesOn < 0 && this.fs.untilDue() === Infinity;
  }

  /** Where it does not spin and only a request can bring work, the read itself waits, which saves two system calls. */
  #chooseHowToRead(): void {
    const mayBlock = this.#spinning.looks === 0 && this.#onlyWaits;
    // That can start work on another thread.
    if (mayBlock) this.#tidy();
    const blocks = mayBlock && this.#backgroundWork === 0;
    if (blocks !== this.#isBlocking) setStatusFlags(SERVER_FD.fuse, blocks ? 0 : O.NONBLOCK);
    this.#isBlocking = blocks;
    if (blocks && this.#servedSinceShrink > SHRINK.afterRequests) this.#sleep(Infinity);
  }

  /** Looks for a request for a moment. */
  #spin(): boolean {
    const looks = this.#backgroundWork > 0 || this.#isBusy ? 0 : this.#spinning.looks;
    for (let look = 1; look <= looks && !this.#unmounted; look++) {
      if (look === LOOKS_BEFORE_TIDYING) this.#tidy();
      if (this.#receive()) return true;
    }
    if (looks > 0) this.#spinning.missed();
    return false;
  }

  /** Serves requests until they stop coming, or a batch is done. */
  #drain(): void {
    for (let served = 0; !this.#unmounted; served++) {
      if (served >= (this.#backgroundWork > 0 || this.fs.hasTasks ? BATCH.sharing : BATCH.alone)) return;
      // A crowd that has been woken takes turns with new requests.
      if (served % 2 === 0 && this.#parked.resumeOne()) continue;
      this.#chooseHowToRead();
      if (this.#receive() || (served > 0 && this.#spin())) {
        this.#serve(false, false);
        this.#servedSinceShrink++;
        this.#spinning.served();
      } else if (!this.#parked.hasReady) return;
    }
  }

  /** Lets the event loop run until a request comes, some background work ends, or the time is up. */
  #yield(milliseconds: number): Promise<void> {
    if (!this.#isWatching) {
      this.#isWatching = true;
      void runtime.readable(SERVER_FD.fuse).then(() => {
        this.#isWatching = false;
        this.#wake();
      });
    }
    const woken = new Promise<void>((resolve) => this.#wake = resolve);
    if (milliseconds === Infinity) return woken;
    const timer = setTimeout(this.#wake, milliseconds);
    return woken.then(() => clearTimeout(timer));
  }

  /** The heap is shrunk in the first idle period after many requests. */
  #sleep(milliseconds: number): void {
    const shrinks = this.#servedSinceShrink > SHRINK.afterRequests && milliseconds > 0;
    const longest = shrinks ? Math.min(milliseconds, SHRINK.afterMilliseconds) : milliseconds;
    if (waitReadable(SERVER_FD.fuse, longest, this.fs.alsoWakesOn) || !shrinks) return;
    this.#servedSinceShrink = 0;
    shrinkHeaps();
  }

  /** Resolves when the filesystem has been unmounted. */
  async run(): Promise<void> {
    for (this.#drain(); !this.#unmounted; this.#drain()) {
      this.#tidy();
      this.#guard("Background work", () => this.fs.work());
      const isBusy = this.#isBusy;
      // A trivial call on another thread gives the event loop a turn sooner than a timer would.
      if (this.#backgroundWork > 0) await (isBusy ? callAsync("getpid") : this.#yield(this.fs.untilDue()));
      else if (!isBusy && !this.#isBlocking) this.#sleep(this.fs.untilDue());
    }
  }
}
