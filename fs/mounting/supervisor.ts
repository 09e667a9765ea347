import { CALL_FILE, CONTROL } from "../../shm/protocol/layout.ts";
import { attempt, explained, SystemError } from "../../sys/base/errno.ts";
import { isHungUp, openAsync, pause } from "../../sys/files/io.ts";
import { lstat } from "../../sys/files/stat.ts";
import { processId } from "../../sys/process/identity.ts";
import { oomScore, setOomScore, setProcessName } from "../../sys/process/processes.ts";
import { callAsync } from "../../sys/runtime/libc.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { mountAt } from "../drivers/mount_table.ts";
import { detach, liftDirtyLimit } from "./attach.ts";
import { Log } from "./log.ts";
import { openSupervisorFile, SUPERVISOR_NAME } from "./supervisor_file.ts";
import { isAttached, release, type Resources } from "./resources.ts";
import { describeEnding, type Role, ServerProcess } from "./server_process.ts";
import { LOADING_MILLISECONDS, Watchdog } from "./watchdog.ts";

/** The pauses between tries to start a server. */
const BACK_OFF_MILLISECONDS = { least: 50, most: 2000 } as const;
const FLUSH_MILLISECONDS = 5000;
/** A server that has seen the unmount ends by itself, well within this. */
const EXIT_MILLISECONDS = 500;
const NEVER_KILLED = -1000;

/**
 * Holds what must outlast a server: the FUSE connection, the store and the session. It answers no request itself. It
 * replaces a server that dies, hangs or is to be reloaded, and keeps trying for as long as the mount exists.
 */
export class Supervisor {
  readonly directory: string;
  readonly log: Log;
  /** Resolves when the mount answers. Until then its callers wait. If it rejects, nothing is left behind. */
  readonly started: Promise<string>;
  /** Settles when the mount is gone and all is cleared up. It rejects if that was not by request. */
  readonly finished: Promise<void>;
  readonly #resources: Resources;
  readonly #watchdog: Watchdog | undefined;
  readonly #oomScore = oomScore();
  #device: number | undefined;
  #server: ServerProcess | undefined;
  /** Why this supervisor has killed the server. */
  #killedFor: string | undefined;
  /** The server that a reload has ready, and whom to tell once it serves. */
  #successor: { server: ServerProcess; settle(started: Promise<unknown>): void } | undefined;
  #reloads: Promise<unknown>;
  #post: ReturnType<typeof openSupervisorFile> | undefined;
  #isStopping = false;
  #handsOver = false;
  #endPause = () => {};

  /** `log` is where to write unless the options say. */
  constructor(resources: Resources, log?: string) {
    const { config, fds } = this.#resources = resources;
    this.directory = config.directory;
    this.log = new Log(config.options.log ?? log);
    this.#device = config.device;
    setProcessName(SUPERVISOR_NAME);
    this.#watchdog = fds.fuse === undefined ? undefined : new Watchdog(fds.fuse, fds.session!, config.options.watchdog);
    this.#reloads = this.started = this.#startFirst();
    this.finished = this.started.then(() => this.#supervise(), () => {});
  }

  /** Keeps this process from the OOM killer, as far as it may. Children inherit that, so COMMAND must come first. */
  protect(): void {
    if (!setOomScore(NEVER_KILLED) && this.#oomScore > 0) setOomScore(0);
  }

  #spawn(role: Role, replaces?: string): ServerProcess {
    const { command, config, fds } = this.#resources;
    return new ServerProcess({
      role,
      command,
      config: { ...config, supervisor: processId(), oomScore: this.#oomScore, replaces },
      fds: { ...fds, wakeUpPipe: this.#watchdog?.wakeUpPipe },
      log: this.log,
    });
  }

  get #isUnmounted(): boolean {
    return this.#resources.fds.fuse !== undefined && isHungUp(this.#resources.fds.fuse);
  }

  async #startFirst(): Promise<string> {
    try {
      const line = await (this.#server = this.#spawn("serve")).report();
      this.#device ??= mountAt(this.directory)?.device;
      if (this.#device !== undefined) liftDirtyLimit(this.#device);
      if (this.#device !== undefined && !this.#resources.isPrivate) this.#post = openSupervisorFile(this.#device);
      if (!this.log.isStandardError) this.log.write(line);
      return line;
    } catch (error) {
      // A private mount can lose its last user before its server is up.
      if (this.#resources.isPrivate && this.#isUnmounted) {
        this.#isStopping = true;
        return "";
      }
      await this.#clearUp(true);
      return explained(`mount ${this.directory}`, () => {
        throw error;
      });
    }
  }

  #replace(cause: string): void {
    this.#killedFor ??= cause;
    this.#server?.kill();
  }

  async #supervise(): Promise<void> {
    const watching = this.#watchdog?.watch({
      stuck: (silence) =>
        this.#replace(`answered nothing for ${silence / 1000}s while requests waited, and the watchdog killed it`),
      unmounted: () => void pause(EXIT_MILLISECONDS).then(() => this.stop()),
    });
    try {
      for (;;) {
        const ending = await this.#server!.ended;
        if (this.#isStopping || (this.#watchdog ? this.#isUnmounted : ending.code === 0)) return;
        const cause = `the server of ${this.directory} ${this.#killedFor ?? describeEnding(ending)}`;
        if (!this.#watchdog) throw new SystemError("EIO", `Cannot go on: ${cause}; mount it again`);
        this.log.write(`${cause}; starting another`);
        await this.#startNext(cause);
      }
    } finally {
      this.#watchdog?.stop();
      await watching;
      await this.#clearUp(false);
    }
  }

  /** Resolves when a server is up, or none is wanted any more. */
  async #startNext(cause: string): Promise<void> {
    for (let failures = 0, lastFailure = ""; !this.#isStopping && !this.#isUnmounted; failures++) {
      const successor = this.#successor;
      this.#successor = this.#killedFor = undefined;
      this.#watchdog!.isLoading = true;
      try {
        const replaces = failures === 0 ? cause : `${cause}, and ${failures} could not start (${lastFailure})`;
        this.#server = successor?.server ?? this.#spawn("serve", replaces);
        successor?.server.takeOver();
        const started = this.#server.report();
        successor?.settle(started);
        await started;
        this.#watchdog!.isLoading = false;
        return;
      } catch (error) {
        const message = this.#killedFor ? `it ${this.#killedFor}` : (error as Error).message;
        if (message !== lastFailure) this.log.write(`a new server could not start (${message}); trying again`);
        lastFailure = message;
        await this.#server!.ended;
      }
      const { least, most } = BACK_OFF_MILLISECONDS;
      const delay = this.#successor ? 0 : Math.min(most, least * 2 ** failures);
      await new Promise<void>((resolve) => setTimeout(this.#endPause = resolve, delay));
    }
  }

  /** Replaces the server with the code that is installed now. If that cannot take over, the old server goes on. */
  reload(): void {
    this.#reloads = this.#reloads.catch(() => {}).then(async () => {
      const began = Date.now();
      const failure = await this.#reloadNow().then(() => undefined, (error: Error) => error.message);
      if (failure) this.log.write(`the server of ${this.directory} was not reloaded: ${failure}`);
      this.#post?.({ began, failure });
    });
  }

  async #reloadNow(): Promise<void> {
    if (!this.#watchdog) throw new SystemError("ENOTSUP", "the fuse-native driver cannot change servers");
    const missing = this.#resources.command.find((word) => word.startsWith("/") && !attempt(() => lstat(word)));
    if (missing) {
      throw new SystemError("ENOENT", `${missing} is missing; install mmapfs at the path that it was mounted from`);
    }
    const cause = "was reloaded";
    const server = this.#spawn("stand-by", `the server of ${this.directory} ${cause}`);
    const timer = setTimeout(() => server.kill(), 3 * LOADING_MILLISECONDS);
    await server.report().finally(() => clearTimeout(timer));
    if (this.#isStopping) {
      server.kill();
      throw new SystemError("ENOTCONN", "the mount is ending");
    }
    await new Promise((settle) => {
      this.#successor = { server, settle };
      this.#replace(cause);
      this.#endPause();
    });
  }

  /** Has dirty pages written back to the server. It waits on other threads, since the server may be stuck. */
  async #flush(): Promise<void> {
    const flush = async () => {
      const fd = await openAsync(`${this.directory}/${CONTROL}/${CALL_FILE}`);
      if (fd !== undefined) await callAsync("fsync", fd).then(() => callAsync("close", fd));
    };
    await Promise.race([flush(), pause(FLUSH_MILLISECONDS)]);
  }

  /** Unmounts, also under programs that are using the mount. `finished` then settles. */
  async stop(): Promise<void> {
    if (this.#isStopping) return;
    this.#isStopping = true;
    const resources = this.#resources;
    const isBusy = isAttached(resources, this.#device) && !attempt(() => detach(this.directory, false));
    if (isBusy && resources.store.kind === "backing") await this.#flush();
    this.#server?.kill();
    this.#endPause();
  }

  /** Ends the server and leaves the mount, for another supervisor to take over. */
  async handOver(): Promise<void> {
    await this.started;
    this.#handsOver = true;
    await this.stop();
    await this.finished;
  }

  async #clearUp(unused: boolean): Promise<void> {
    this.#server?.kill();
    await this.#server?.ended;
    if (!this.#handsOver) release(this.#resources, this.#device, unused);
  }
}

/** Runs a mount until it is unmounted, or this process is asked to stop. A signal that comes early is not lost. */
export async function startStoppable(acquire: () => Resources, log?: string): Promise<Supervisor> {
  let stop = () => {};
  const signalled = new Promise<void>((resolve) => stop = resolve);
  for (const signal of ["SIGINT", "SIGTERM"] as const) runtime.onSignal(signal, () => stop());
  // A listener runs only after this function has come to its first pause.
  runtime.onSignal("SIGHUP", () => supervisor.reload());
  const supervisor = new Supervisor(acquire(), log);
  supervisor.protect();
  await supervisor.started;
  void signalled.then(() => supervisor.stop());
  return supervisor;
}
