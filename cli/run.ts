import { mayMount, openDevice } from "../fs/mounting/attach.ts";
import { startDaemon } from "../fs/mounting/daemon.ts";
import { acquire, type Resources } from "../fs/mounting/resources.ts";
import { Supervisor } from "../fs/mounting/supervisor.ts";
import { resolveOptions } from "../fs/options/options.ts";
import { traitsWord } from "../fs/questions/facts.ts";
import { Events, type MountEvent } from "../fs/state/events.ts";
import { Session } from "../shm/store/session.ts";
import { SPARSE_ADVICE } from "../vm/rules/policy.ts";
import { escapeControls } from "./support/output.ts";
import { DEFAULT_ROOT, EARLY_VARIABLE, ROOT_VARIABLE } from "../shm/protocol/layout.ts";
import { SystemError } from "../sys/base/errno.ts";
import { close, isHungUp, printError } from "../sys/files/io.ts";
import { exec, findProgram } from "../sys/process/processes.ts";
import { packageFile } from "../sys/runtime/location.ts";
import { runtime } from "../sys/runtime/runtime.ts";
import { PROFILES } from "../vm/profiles/all.ts";
import { Arguments } from "./support/arguments.ts";
import { builtLibrary } from "./support/c_library.ts";
import { whyBeyondLibrary } from "./support/elf.ts";
import { endAs, launch } from "./support/launch.ts";
import { MOUNT_SWITCHES, MOUNT_VALUED, OPTIONS_HELP, settingsFrom } from "./support/mount_flags.ts";
import { UNSHARE, userNamespaceProblem } from "./support/user_namespace.ts";

export const help = `Usage: mmapfs run [OPTIONS] [--report FILE] -- COMMAND...

Runs COMMAND with a private mount as its /dev/shm, and with the C library preloaded. It returns when COMMAND ends. The
mount lasts until the last process that COMMAND left behind has ended too.

  --report FILE        list each call that some system would refuse; as JSON if FILE ends in .json
${OPTIONS_HELP}`;

function restartInUserNamespace(given: string[]): never {
  close(openDevice());
  const problem = userNamespaceProblem();
  if (problem) throw new SystemError("EPERM", `Cannot make a private /dev/shm without root: ${problem}`);
  return exec([...UNSHARE, ...runtime.command(packageFile("cli/main.ts")), "run", ...given]);
}

function warnIfBeyondLibrary(command: string): void {
  const path = findProgram(command);
  const kind = path && whyBeyondLibrary(path);
  if (kind) {
    printError(`mmapfs: ${command} is ${kind}, so it bypasses the C library: only freeze, qshrmemctl and size bind it`);
  }
}

/** The kernel ends the connection when the last process leaves the mount's namespace. Until then a daemon serves it. */
async function leave(supervisor: Supervisor, resources: Resources): Promise<void> {
  if (isHungUp(resources.fds.fuse!)) return await supervisor.stop();
  await supervisor.handOver();
  await startDaemon({ ...resources.config, followsStarter: false, resources });
}

/** Many programs pass over a failed ftruncate, or report it badly. */
function explainFailure(events: Iterable<MountEvent>): void {
  const refused = [...events].findLast(({ reason }) => reason.endsWith(SPARSE_ADVICE));
  if (!refused) return;
  const what = escapeControls(`${refused.command} was refused a ${refused.call} of ${refused.object}`);
  printError(`mmapfs: ${what} (ENOSPC), which may be why it failed; try -o reserve=off, or a larger size`);
}

export async function run(given: string[]): Promise<number> {
  const args = new Arguments("run", given, {
    switches: MOUNT_SWITCHES,
    valued: ["--report", ...MOUNT_VALUED],
    endsAtOperand: true,
  });
  const [options, command, reportPath] = [resolveOptions(settingsFrom(args)), args.operands, args.value("--report")];
  if (command.length === 0) throw args.mistake("run needs a command after --");
  if (options.driver !== "native") {
    throw args.mistake("Cannot run with fuse-native: the C library cannot ask through it, so use --driver native");
  }
  if (!mayMount()) restartInUserNamespace(given);
  const [library, profile] = [builtLibrary(), PROFILES[options.profile]];
  // Loaded only now, so that other runs start sooner.
  const report = reportPath === undefined
    ? undefined
    : (await import("./porting/run_report.ts")).beginReport(reportPath, profile);
  const { root, ...resources } = acquire(DEFAULT_ROOT, options, { isPrivate: true });
  const supervisor = new Supervisor(resources);
  // Only these can fail for a reason of the user's. Otherwise COMMAND starts at once, and its first call waits.
  if (options.pools.length > 0 || (options.backing ?? options.uid ?? options.gid) !== undefined) {
    await supervisor.started;
  }
  const complain = (error: Error) => printError(`mmapfs: ${error.message}`);
  const finished = supervisor.started.then(() => supervisor.finished).catch(complain);
  warnIfBeyondLibrary(command[0]!);
  const variables = {
    [ROOT_VARIABLE]: DEFAULT_ROOT,
    [EARLY_VARIABLE]: traitsWord(profile, options.scope) !== 0 ? "1" : undefined,
    ...report?.variables,
  };
  const running = launch(command, { library, variables, alignsMalloc: profile.traits.alignsMalloc, mount: root });
  close(root!);
  supervisor.protect();
  const ending = await running;
  await leave(supervisor, resources).catch(complain);
  await finished;
  if (ending.code !== 0) explainFailure(new Events(new Session(resources.fds.session!)).all());
  report?.write(findProgram(command[0]!));
  return endAs(ending, library);
}
