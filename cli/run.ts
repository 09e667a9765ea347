import { kernelHasPassthrough, mayMount, openDevice } from "../fs/mounting/attach.ts";
import { Supervisor } from "../fs/mounting/supervisor.ts";
import { readFindings } from "../fs/report.ts";
import { DEFAULT_ROOT, DIRECT_VARIABLE, ROOT_VARIABLE } from "../shm/layout.ts";
import { O, S } from "../sys/constants.ts";
import { ERRNO, explained, SystemError } from "../sys/errno.ts";
import { inInitialUserNamespace, self } from "../sys/identity.ts";
import { close, open, printError, writeAll } from "../sys/io.ts";
import { errorOf } from "../sys/libc.ts";
import { enterPrivateMountNamespace } from "../sys/mounts.ts";
import { realPath } from "../sys/names.ts";
import {
  type Ending,
  environmentArray,
  exec,
  findProgram,
  processHandle,
  stringArray,
  waitFor,
} from "../sys/processes.ts";
import { packageFile, runtime } from "../sys/runtime.ts";
import { lstat } from "../sys/stat.ts";
import { Arguments } from "./support/arguments.ts";
import { builtLibrary, LAUNCHER, LIBRARY } from "./support/c_library.ts";
import { isStaticBinary } from "./support/elf.ts";
import { MOUNT_SWITCHES, MOUNT_VALUED, OPTIONS_HELP, optionsFrom } from "./support/mount_flags.ts";
import { reportAsJson, reportAsText } from "./support/report_text.ts";
import { UNSHARE, userNamespaceProblem } from "./support/user_namespace.ts";

export const help = `Usage: mmapfs run [OPTIONS] [--report FILE] -- COMMAND...

Runs COMMAND with a private mount as its /dev/shm, and with the C library preloaded. The mount ends when COMMAND does.

  --report FILE        list each call that some system would refuse; as JSON if FILE ends in .json
${OPTIONS_HELP}`;

/** As a shell has them. */
const STATUS = { cannotExecute: 126, notFound: 127 } as const;

function restartInUserNamespace(given: string[]): never {
  close(openDevice());
  const problem = userNamespaceProblem();
  if (problem) throw new SystemError("EPERM", `Cannot make a private /dev/shm without root: ${problem}`);
  return exec([...UNSHARE, ...runtime.command(packageFile("cli/main.ts")), "run", ...given]);
}

function warnIfBeyondLibrary(command: string): void {
  const path = findProgram(command);
  if (!path) return;
  const { mode, uid } = lstat(realPath(path))!;
  const kind = isStaticBinary(path)
    ? "a static binary"
    : mode & S.ISUID && uid !== self().uid
    ? "set-user-ID"
    : undefined;
  if (kind) {
    printError(`mmapfs: ${command} is ${kind}, so it bypasses the C library: only freeze, qshrmemctl and size bind it`);
  }
}

async function launch(command: string[], library: string, isDirect: boolean): Promise<Ending> {
  const { LD_PRELOAD, DENO_NO_UPDATE_CHECK } = runtime.environment();
  const environment = environmentArray({
    LD_PRELOAD: [`${library}/${LIBRARY}`, LD_PRELOAD].filter(Boolean).join(":"),
    [ROOT_VARIABLE]: DEFAULT_ROOT,
    [DIRECT_VARIABLE]: isDirect ? "1" : undefined,
    // scripts/mmapfs sets this for its own Deno.
    DENO_NO_UPDATE_CHECK: DENO_NO_UPDATE_CHECK === "mmapfs" ? undefined : DENO_NO_UPDATE_CHECK,
  });
  const start = runtime.bind(`${library}/${LAUNCHER}`, "mmapfs_launch", {
    parameters: ["buffer", "buffer", "i32"],
    result: "i32",
  });
  const pid = start(stringArray(command), environment, Number(self().uid !== 0 && !inInitialUserNamespace()));
  if (pid < 0) {
    const missing = -pid === ERRNO.ENOENT;
    printError(
      `mmapfs: Cannot run ${command[0]}: ${
        missing ? "command not found; check its name and PATH" : errorOf(-pid).message
      }`,
    );
    return { code: missing ? STATUS.notFound : STATUS.cannotExecute, signal: 0 };
  }
  await runtime.readable(processHandle(pid));
  return waitFor(pid);
}

export async function run(given: string[]): Promise<number> {
  const args = new Arguments("run", given, {
    switches: MOUNT_SWITCHES,
    valued: ["--report", ...MOUNT_VALUED],
    endsAtOperand: true,
  });
  const [options, command, reportPath] = [optionsFrom(args), args.operands, args.value("--report")];
  if (command.length === 0) throw args.mistake("run needs a command after --");
  if (options.driver !== "native") {
    throw args.mistake("Cannot run with fuse-native: the C library cannot ask through it, so use --driver native");
  }
  if (!mayMount()) restartInUserNamespace(given);
  const report = reportPath === undefined
    ? undefined
    : explained(`write the report ${reportPath}`, () => open(reportPath, O.WRONLY | O.CREAT | O.TRUNC, 0o666), {
      ENOENT: "its directory does not exist; create it first",
    });
  explained("make a mount namespace", enterPrivateMountNamespace);
  const library = builtLibrary();
  const mayMapDirectly = options.direct && !(options.passthrough && kernelHasPassthrough() && inInitialUserNamespace());
  const supervisor = new Supervisor(DEFAULT_ROOT, options, { reports: report !== undefined, mayMapDirectly });
  // Only these can fail for a reason of the user's. Otherwise COMMAND starts at once, and its first call waits.
  if (options.pools.length > 0 || (options.backing ?? options.uid ?? options.gid) !== undefined) {
    await supervisor.started;
  }
  const finished = supervisor.started.then(() => supervisor.finished).catch((error: Error) =>
    printError(`mmapfs: ${error.message}`)
  );
  warnIfBeyondLibrary(command[0]!);
  const { code, signal } = await launch(command, library, mayMapDirectly);
  await supervisor.stop();
  await finished;
  if (report !== undefined) {
    writeAll(report, (/\.json$/i.test(reportPath!) ? reportAsJson : reportAsText)(readFindings(supervisor.reportFd)));
  }
  if (signal) runtime.bind(`${library}/${LAUNCHER}`, "mmapfs_die_by", { parameters: ["i32"], result: "i32" })(signal);
  return code;
}
