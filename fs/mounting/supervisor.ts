import { CALL_FILE, CONTROL } from "../../shm/layout.ts";
import { createSession } from "../../shm/session.ts";
import { openStore, type Store } from "../../shm/store.ts";
import { O, SIGNAL } from "../../sys/constants.ts";
import { attempt, SystemError } from "../../sys/errno.ts";
import { processId } from "../../sys/identity.ts";
import { close, open, openAsync, pause, pipe, printError, withFd } from "../../sys/io.ts";
import { callAsync } from "../../sys/libc.ts";
import { memoryFile } from "../../sys/memory.ts";
import { realPath } from "../../sys/names.ts";
import { kill, spawn, waitFor } from "../../sys/processes.ts";
import { onStopSignal, runtime } from "../../sys/runtime.ts";
import { SERVER_FD, type ServerConfig } from "../contracts.ts";
import type { Options } from "../options/options.ts";
import { attach, detach, liftDirtyLimit } from "./attach.ts";
import { mountAt } from "./mount_point.ts";
import { prepareMountPoint } from "./preparation.ts";
import { serverCommand } from "./server_command.ts";
import { awaitStart } from "./status.ts";

/** So many servers in a row may fail to start before the mount is given up. One that was killed does not count. */
const MAX_FAILED_STARTS = 3;
const FLUSH_MILLISECONDS = 5000;

/** What differs for the private mount of `mmapfs run`. */
export interface RunSettings {
  readonly reports: boolean;
  readonly mayMapDirectly: boolean;
}

/**
 * Holds what must outlast a server: the FUSE connection, the store and the session. It answers no request itself, and
 * starts a new server whenever one dies.
 */
export class Supervisor {
  readonly directory: string;
  /** Where the server writes the findings of a report. */
  readonly reportFd: number;
  /** Resolves when the mount answers. Until then its callers wait. If it rejects, nothing is left behind. */
  readonly started: Promise<string>;
  /** Settles when the mount is gone and all is cleared up. It rejects if that was not by request. */
  readonly finished: Promise<void>;
  readonly #isPrivate: boolean;
  readonly #config: ServerConfig;
  readonly #command: string[];
  readonly #store: Store;
  readonly #fds: number[] = [];
  #device: number | undefined;
  #server: { pid: number; status: number } | undefined;
  #stopping = false;

  constructor(path: string, given: Options, run?: RunSettings) {
    this.#isPrivate = run !== undefined;
    const backing = given.backing && (attempt(() => realPath(given.backing!)) ?? given.backing);
    const options = { ...given, backing };
    this.directory = prepareMountPoint(path, options, this.#isPrivate);
    this.#command = serverCommand(options.driver);
    this.#store = openStore({ ...options, freezes: options.freeze !== "off" });
    this.#fds[SERVER_FD.store] = this.#store.fd;
    this.#fds[SERVER_FD.metadata] = this.#store.metadata;
    this.#fds[SERVER_FD.session] = createSession();
    this.reportFd = this.#fds[SERVER_FD.report] = memoryFile("mmapfs-report");
    this.#config = {
      directory: this.directory,
      options,
      store: this.#store.kind,
      supervisor: processId(),
      mayMapDirectly: run?.mayMapDirectly ?? false,
      reports: run?.reports ?? false,
    };
    try {
      if (options.driver === "native") this.#fds[SERVER_FD.fuse] = attach(this.directory, options);
      this.#device = mountAt(this.directory)?.device;
      this.started = this.#awaitFirstStart(this.#spawnServer());
    } catch (error) {
      this.#clearUp(true);
      throw error;
    }
    this.finished = this.started.then(() => this.#supervise().finally(() => this.#clearUp(false)), () => {});
  }

  async #awaitFirstStart(status: number): Promise<string> {
    try {
      const line = await awaitStart(status);
      this.#device ??= mountAt(this.directory)?.device;
      if (this.#device !== undefined) liftDirtyLimit(this.#device);
      if (line !== undefined || this.#stopping) return line ?? "";
      throw new SystemError(
        "EIO",
        `Cannot mount ${this.directory}: the server died while starting; try again with --debug`,
      );
    } catch (error) {
      this.#clearUp(true);
      throw error;
    }
  }

  /** Gives the pipe on which the server reports its start, and which closes when it ends. */
  #spawnServer(): number {
    const [status, writer] = pipe();
    const pid = withFd(writer, () =>
      withFd(open("/dev/null", O.RDWR), (nothing) => {
        const fds = Object.assign([...this.#fds], { 0: nothing, 1: nothing, [SERVER_FD.status]: writer });
        return spawn([...this.#command, JSON.stringify(this.#config)], {
          fds,
          newSession: true,
          directory: "/",
          environment: { LD_PRELOAD: undefined },
        });
      }));
    this.#server = { pid, status };
    return status;
  }

  #reapServer(): ReturnType<typeof waitFor> {
    const { pid, status } = this.#server!;
    this.#server = undefined;
    close(status);
    return waitFor(pid);
  }

  async #supervise(): Promise<void> {
    for (let failedStarts = 0, cause = "";;) {
      await runtime.readable(this.#server!.status);
      const { code, signal } = this.#reapServer();
      if (code === 0 || this.#stopping) return;
      const death = `the server of ${this.directory} ${
        signal ? `was killed by signal ${signal}` : `ended with status ${code}`
      }`;
      if (cause && signal !== SIGNAL.KILL) failedStarts++;
      if (this.#config.options.driver !== "native" || failedStarts >= MAX_FAILED_STARTS) {
        throw new SystemError("EIO", `Cannot go on: ${death}${cause && ` (${cause})`}; mount it again`);
      }
      const started = awaitStart(this.#spawnServer());
      printError(`mmapfs: ${death}; starting another`);
      cause = await started.then((isUp) => isUp ? "" : "it could not start", (error: Error) => error.message);
      if (!cause) failedStarts = 0;
    }
  }

  #isAttached(): boolean {
    return this.#device !== undefined && mountAt(this.directory, this.#device) !== undefined;
  }

  /** Has the server fetch the stores that are still in the kernel's cache. Other threads wait, since it may be stuck. */
  async #flush(): Promise<void> {
    const flush = async () => {
      const fd = await openAsync(`${this.directory}/${CONTROL}/${CALL_FILE}`);
      if (fd !== undefined) await callAsync("fsync", fd).then(() => callAsync("close", fd));
    };
    await Promise.race([flush(), pause(FLUSH_MILLISECONDS)]);
  }

  /** Unmounts, also under programs that are using the mount. `finished` then settles. */
  async stop(): Promise<void> {
    if (this.#stopping) return;
    this.#stopping = true;
    const isBusy = this.#isPrivate || (this.#isAttached() && !attempt(() => detach(this.directory, false)));
    if (isBusy && this.#store.kind === "backing") await this.#flush();
    if (this.#server) kill(this.#server.pid, SIGNAL.KILL);
  }

  #clearUp(unused: boolean): void {
    if (this.#server) {
      kill(this.#server.pid, SIGNAL.KILL);
      this.#reapServer();
    }
    // Closed first: with no server, anything that asked the mount a question would wait for ever.
    const fuse = this.#fds[SERVER_FD.fuse];
    if (fuse !== undefined) close(fuse);
    // A private mount stays, dead, so that a program left in its namespace never reaches the host's /dev/shm.
    if (!this.#isPrivate && this.#isAttached()) attempt(() => detach(this.directory, true));
    attempt(() => this.#store.discard(unused));
  }
}

/** Runs a mount until it is unmounted, or this process is asked to stop. A signal that comes early is not lost. */
export async function startStoppable(path: string, options: Options): Promise<Supervisor> {
  let stop = () => {};
  const signalled = new Promise<void>((resolve) => stop = resolve);
  onStopSignal(() => stop());
  const supervisor = new Supervisor(path, options);
  await supervisor.started;
  void signalled.then(() => supervisor.stop());
  return supervisor;
}
