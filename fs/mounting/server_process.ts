import { attempt, SystemError } from "../../sys/base/errno.ts";
import { close, open, pipe, writeAll } from "../../sys/files/io.ts";
import { socketPair } from "../../sys/files/sockets.ts";
import { type Ending, kill, openPidfd, spawn, waitFor } from "../../sys/process/processes.ts";
import { O, SIGNAL } from "../../sys/runtime/constants.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { SERVER_FD, type ServerConfig } from "../state/server_config.ts";
import { Log } from "./log.ts";
import { awaitStart } from "./status.ts";

export const SERVER_NAME = "mmapfs-server";

/**
 * A server's first argument. One that stands by says so once it has loaded and can read the session, and then waits
 * for a byte. A server of the first release takes this word for its configuration, and so ends before it does harm.
 */
export type Role = "serve" | "stand-by";

export interface ServerStart {
  readonly role: Role;
  readonly command: readonly string[];
  readonly config: ServerConfig;
  readonly fds: Partial<Record<keyof typeof SERVER_FD, number>>;
  readonly log: Log;
}

/** One server, as its supervisor sees it. */
export class ServerProcess {
  readonly ended: Promise<Ending>;
  readonly #pid: number;
  readonly #status: number;
  #hasEnded = false;
  #reading: Promise<unknown> = Promise.resolve();

  /** Throws if the runtime itself cannot be started. */
  constructor({ role, command, config, fds, log }: ServerStart) {
    const [status, theirs] = socketPair();
    const [nothing, errors] = [open("/dev/null", O.RDWR), log.isStandardError ? undefined : pipe()];
    const given = [nothing, nothing, errors?.[1]];
    for (const [name, fd] of Object.entries({ ...fds, status: theirs })) {
      if (fd !== undefined) given[SERVER_FD[name as keyof typeof fds]] = fd;
    }
    if (errors) void log.copy(errors[0]);
    try {
      this.#pid = spawn([...command, role, JSON.stringify(config)], {
        name: SERVER_NAME,
        fds: given,
        newSession: true,
        directory: "/",
        environment: { LD_PRELOAD: undefined },
      });
    } catch (error) {
      close(status);
      throw error;
    } finally {
      for (const fd of [theirs, nothing, errors?.[1]]) if (fd !== undefined) close(fd);
    }
    this.#status = status;
    this.ended = this.#awaitEnd();
  }

  async #awaitEnd(): Promise<Ending> {
    const handle = openPidfd(this.#pid);
    await runtime.readable(handle);
    this.#hasEnded = true;
    const ending = waitFor(this.#pid);
    await this.#reading;
    for (const fd of [handle, this.#status]) close(fd);
    return ending;
  }

  /** Its next report: that it stands by, or its start-up line. It rejects with the reason if there is none. */
  async report(): Promise<string> {
    const reported = this.#hasEnded ? Promise.resolve(undefined) : awaitStart(this.#status);
    this.#reading = reported.catch(() => {});
    const line = await reported;
    if (line !== undefined) return line;
    throw new SystemError("EIO", `the server ${describeEnding(await this.ended)} while starting`);
  }

  /** Tells one that stands by to serve. */
  takeOver(): void {
    if (!this.#hasEnded) attempt(() => writeAll(this.#status, "\n"));
  }

  kill(): void {
    if (!this.#hasEnded) kill(this.#pid, SIGNAL.KILL);
  }
}

export const describeEnding = ({ code, signal }: Ending): string =>
  signal ? `was killed by signal ${signal}` : `ended with status ${code}`;
