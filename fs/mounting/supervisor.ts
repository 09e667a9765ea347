import { CALL_FILE, CONTROL } from "../../shm/protocol/layout.ts";
import { attempt, SystemError } from "../../sys/base/errno.ts";
import { close, isHungUp, open, openAsync, pause, pipe, printError, withFd } from "../../sys/files/io.ts";
import { processId } from "../../sys/process/identity.ts";
import { kill, spawn, waitFor } from "../../sys/process/processes.ts";
import { O, SIGNAL } from "../../sys/runtime/constants.ts";
import { callAsync } from "../../sys/runtime/libc.ts";
import { onStopSignal, runtime } from "../../sys/runtime/runtime.ts";
import { mountAt } from "../drivers/mount_table.ts";
import { SERVER_FD } from "../state/server_config.ts";
import { detach, liftDirtyLimit } from "./attach.ts";
import { isAttached, release, type Resources } from "./resources.ts";
import { awaitStart } from "./status.ts";

/** So many servers in a row may fail to start before the mount is given up. One that was killed does not count. */
const MAX_FAILED_STARTS = 3;
const FLUSH_MILLISECONDS = 5000;

/**
 * Holds what must outlast a server: the FUSE connection, the store and the session. It answers no request itself, and
 * starts a new server whenever one dies.
 */
export class Supervisor {
  readonly directory: string;
  /** Resolves when the mount answers. Until then its callers wait. If it rejects, nothing is left behind. */
  readonly started: Promise<string>;
  /** Settles when the mount is gone and all is cleared up. It rejects if that was not by request. */
  readonly finished: Promise<void>;
  readonly #resources: Resources;
  #device: number | undefined;
  #handsOver = false;
  #server: { pid: number; status: number } | undefined;
  #stopping = false;

  constructor(resources: Resources) {
    this.#resources = resources;
    this.directory = resources.config.directory;
    this.#device = resources.config.device;
    try {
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
      // A private mount can lose its last user before its server is up.
      if (this.#resources.isPrivate && isHungUp(this.#resources.fds.fuse!)) return (this.#stopping = true, "");
      this.#clearUp(true);
      throw error;
    }
  }

  /** Gives the pipe on which the server reports its start, and which closes when it ends. */
  #spawnServer(): number {
    const [status, writer] = pipe();
    const pid = withFd(writer, () =>
      withFd(open("/dev/null", O.RDWR), (nothing) => {
        const { command, config } = this.#resources;
        const fds = [nothing, nothing];
        for (const [name, fd] of Object.entries({ ...this.#resources.fds, status: writer })) {
          fds[SERVER_FD[name as keyof typeof SERVER_FD]] = fd;
        }
        return spawn([...command, JSON.stringify({ ...config, supervisor: processId() })], {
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
      if (this.#resources.config.options.driver !== "native" || failedStarts >= MAX_FAILED_STARTS) {
        throw new SystemError("EIO", `Cannot go on: ${death}${cause && ` (${cause})`}; mount it again`);
      }
      const started = awaitStart(this.#spawnServer());
      printError(`mmapfs: ${death}; starting another`);
      cause = await started.then((isUp) => isUp ? "" : "it could not start", (error: Error) => error.message);
      if (!cause) failedStarts = 0;
    }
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
    const resources = this.#resources;
    const isBusy = isAttached(resources, this.#device) && !attempt(() => detach(this.directory, false));
    if (isBusy && resources.store.kind === "backing") await this.#flush();
    if (this.#server) kill(this.#server.pid, SIGNAL.KILL);
  }

  /** Ends the server and leaves the mount, for another supervisor to take over. */
  async handOver(): Promise<void> {
    await this.started;
    this.#handsOver = this.#stopping = true;
    if (this.#server) kill(this.#server.pid, SIGNAL.KILL);
    await this.finished;
  }

  #clearUp(unused: boolean): void {
    if (this.#server) {
      kill(this.#server.pid, SIGNAL.KILL);
      this.#reapServer();
    }
    if (!this.#handsOver) release(this.#resources, this.#device, unused);
  }
}

/** Runs a mount until it is unmounted, or this process is asked to stop. A signal that comes early is not lost. */
export async function startStoppable(acquire: () => Resources): Promise<Supervisor> {
  let stop = () => {};
  const signalled = new Promise<void>((resolve) => stop = resolve);
  onStopSignal(() => stop());
  const supervisor = new Supervisor(acquire());
  await supervisor.started;
  void signalled.then(() => supervisor.stop());
  return supervisor;
}
