/** A supervisor in a process of its own. Its one argument is a DaemonRequest. */
import { printError } from "../../sys/io.ts";
import { changeDirectory } from "../../sys/names.ts";
import { runtime } from "../../sys/runtime.ts";
import { DAEMON_CHANNEL, type DaemonRequest } from "./daemon.ts";
import { reportStart } from "./status.ts";
import { startStoppable } from "./supervisor.ts";

async function main({ directory, options, followsStarter }: DaemonRequest): Promise<void> {
  const supervisor = await reportStart(
    DAEMON_CHANNEL,
    () => startStoppable(directory, options),
    ({ started }) => started,
  );
  changeDirectory("/");
  if (followsStarter) void runtime.readable(DAEMON_CHANNEL).then(() => supervisor.stop());
  await supervisor.finished;
}

main(JSON.parse(runtime.args()[0]!)).then(() => runtime.exit(0), (error: Error) => {
  printError(`mmapfs: ${error.message}`);
  runtime.exit(1);
});
