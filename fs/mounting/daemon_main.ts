/** A supervisor in a process of its own. Its arguments are a DaemonRequest, and the socket to report on. */
import { printError, setCloseOnExec } from "../../sys/files/io.ts";
import { changeDirectory } from "../../sys/files/names.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import type { DaemonRequest } from "./daemon.ts";
import { acquire, descriptorsIn } from "./resources.ts";
import { reportStart } from "./status.ts";
import { startStoppable } from "./supervisor.ts";

async function main({ directory, options, followsStarter, resources }: DaemonRequest, channel: number): Promise<void> {
  for (const fd of [channel, ...resources ? descriptorsIn(resources) : []]) setCloseOnExec(fd, true);
  const supervisor = await reportStart(
    channel,
    () => startStoppable(() => resources ?? acquire(directory, options)),
    ({ started }) => started,
  );
  changeDirectory("/");
  if (followsStarter) void runtime.readable(channel).then(() => supervisor.stop());
  await supervisor.finished;
}

main(JSON.parse(runtime.args()[0]!), Number(runtime.args()[1])).then(() => runtime.exit(0), (error: Error) => {
  printError(`mmapfs: ${error.message}`);
  runtime.exit(1);
});
