import { SystemError } from "../../sys/base/errno.ts";
import { close, open, withFd } from "../../sys/files/io.ts";
import { socketPair } from "../../sys/files/sockets.ts";
import { spawn, waitFor } from "../../sys/process/processes.ts";
import { O } from "../../sys/runtime/constants.ts";
import { packageFile } from "../../sys/runtime/location.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import type { Options } from "../options/options.ts";
import { SUPERVISOR_NAME } from "./supervisor_file.ts";
import { descriptorsIn, type Resources } from "./resources.ts";
import { awaitStart } from "./status.ts";

export interface DaemonRequest {
  readonly directory: string;
  readonly options: Options;
  /** It unmounts when the process that started it ends. */
  readonly followsStarter: boolean;
  /** A mount to take over, in place of making one. Its descriptors keep their numbers. */
  readonly resources?: Resources;
}

export interface Daemon {
  readonly pid: number;
  readonly channel: number;
  readonly startupLine: string;
}

/** Resolves when the mount answers. A daemon that outlives its starter keeps none of its streams, except to debug. */
export async function startDaemon(request: DaemonRequest): Promise<Daemon> {
  // The daemon reports its start on this socket. Either side sees it close when the other ends.
  const [channel, theirs] = socketPair();
  const script = packageFile("fs/mounting/daemon_main.ts");
  const command = [...runtime.command(script), JSON.stringify(request), String(theirs)];
  let pid: number | undefined;
  try {
    pid = withFd(theirs, () =>
      withFd(open("/dev/null", O.RDWR), (nothing) => {
        const errors = request.followsStarter || request.options.debug ? 2 : nothing;
        const fds = [nothing, nothing, errors];
        for (const fd of [theirs, ...request.resources ? descriptorsIn(request.resources) : []]) fds[fd] = fd;
        return spawn(command, { name: SUPERVISOR_NAME, fds, newSession: true });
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
