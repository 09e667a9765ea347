/** The work behind `mount`, which is loaded when that is first called. */
import { close } from "../../sys/files/io.ts";
import { kill, waitFor } from "../../sys/process/processes.ts";
import { SIGNAL } from "../../sys/runtime/constants.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { ControlClient } from "../control/control_client.ts";
import { formatOptions, resolveOptions, type Setting } from "../options/options.ts";
import { startDaemon } from "./daemon.ts";
import { resolveMountPoint } from "./mount_point.ts";

export interface Started {
  readonly directory: string;
  readonly description: string;
  readonly control: ControlClient;
  /** As they are now, without the pools. */
  settings(): Iterable<readonly [string, string]>;
  stop(): Promise<void>;
}

export async function startMount(given: string, settings: Setting[]): Promise<Started> {
  const [directory, options] = [resolveMountPoint("mount", given), resolveOptions(settings)];
  const { pid, channel, startupLine } = await startDaemon({ directory, options, followsStarter: true });
  const control = new ControlClient(directory);
  return {
    directory,
    description: startupLine,
    control,
    settings: () => formatOptions({ ...control.options(), pools: [] }),
    async stop() {
      kill(pid, SIGNAL.TERM);
      await runtime.readable(channel);
      close(channel);
      waitFor(pid);
    },
  };
}
