import { O } from "../../sys/constants.ts";
import { SystemError } from "../../sys/errno.ts";
import { close, open, withFd } from "../../sys/io.ts";
import { spawn, waitFor } from "../../sys/processes.ts";
import { packageFile, runtime } from "../../sys/runtime.ts";
import { socketPair } from "../../sys/sockets.ts";
import type { Options } from "../options/options.ts";
import { awaitStart } from "./status.ts";

/** The daemon reports its start on this socket. Either side sees it close when the other ends. */
export const DAEMON_CHANNEL = 3;

export interface DaemonRequest {
  readonly directory: string;
  readonly options: Options;
  /** It unmounts when the process that started it ends. */
  readonly followsStarter: boolean;
}

export interface Daemon {
  readonly pid: number;
  readonly channel: number;
  readonly startupLine: string;
}

/** Resolves when the mount answers. A daemon that outlives its starter keeps none of its streams, except to debug. */
export async function startDaemon(request: DaemonRequest): Promise<Daemon> {
  const command = [...runtime.command(packageFile("fs/mounting/daemon_main.ts")), JSON.stringify(request)];
  const [channel, theirs] = socketPair();
  let pid: number | undefined;
  try {
    pid = withFd(theirs, () =>
      withFd(open("/dev/null", O.RDWR), (nothing) => {
        const errors = request.followsStarter || request.options.debug ? 2 : nothing;
        return spawn(command, { fds: [nothing, nothing, errors, theirs], newSession: true });
      }));
    const startupLine = await awaitStart(channel);
    if (startupLine) return { pid, channel, startupLine };
    throw new SystemError(
      "EIO",
      `Cannot mount ${request.directory}: the supervisor died while starting; try again with debug`,
    );
  } catch (error) {
    close(channel);
    if (pid !== undefined) waitFor(pid);
    throw error;
  }
}
