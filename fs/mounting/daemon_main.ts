/** A supervisor in a process of its own. Its arguments are a DaemonRequest, and the socket to report on. */
import { setCloseOnExec } from "../../sys/files/io.ts";
import { changeDirectory } from "../../sys/files/names.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import type { DaemonRequest } from "./daemon.ts";
import { SYSLOG } from "./log.ts";
import { acquire, descriptorsIn } from "./resources.ts";
import { reportStart } from "./status.ts";
import { startStoppable } from "./supervisor.ts";

async function main(
  { directory, options, followsStarter, resources }: DaemonRequest,
  channel: number,
): Promise<number> {
  for (const fd of [channel, ...resources ? descriptorsIn(resources) : []]) setCloseOnExec(fd, true);
  const supervisor = await reportStart(
    channel,
    () =>
      startStoppable(
        () => resources ?? acquire(directory, options),
        followsStarter || options.debug ? undefined : SYSLOG,
      ),
    ({ started }) => started,
  );
  changeDirectory("/");
  if (followsStarter) void runtime.readable(channel).then(() => supervisor.stop());
  return await supervisor.finished.then(() => 0, (error: Error) => {
    supervisor.log.write(error.message);
    return 1;
  });
}

void main(JSON.parse(runtime.args()[0]!), Number(runtime.args()[1])).then(runtime.exit);
