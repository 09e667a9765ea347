/** Starts COMMAND with the preload library, as its caller would have started it. */
import { CALL_LOG_VARIABLE, DIRECTORY_VARIABLE } from "../../shm/protocol/layout.ts";
import { formatSize } from "../../shm/protocol/units.ts";
import { ERRNO } from "../../sys/base/errno.ts";
import { pipe, printError, readInto } from "../../sys/files/io.ts";
import { CAPABILITY, hasCapability, inInitialUserNamespace, self } from "../../sys/process/identity.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { SIGNAL } from "../../sys/runtime/constants.ts";
import {
  type Ending as ProcessEnding,
  endingOf,
  type Environment,
  expectChild,
  openPidfd,
  stringArray,
  variableArray,
  waitFor,
} from "../../sys/process/processes.ts";
import { errorOf } from "../../sys/runtime/libc.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { ALIGNED_MALLOC, isPreloadLibrary, LAUNCHER, type Mode, preloadedFor } from "./c_library.ts";
import { callerDescriptorLimit, callerEnvironment, restoreCallerDescriptors } from "./caller.ts";

/** As a shell has them. */
const STATUS = { cannotExecute: 126, notFound: 127 } as const;
/** What the launcher adds to an errno that came before exec. */
const IN_SET_UP = 0x10000;

const TAKEN_BY_DENO = ["SIGHUP", "SIGINT", "SIGTERM", "SIGUSR1"] as const;

export interface Ending extends ProcessEnding {
  /** COMMAND could not be executed. */
  readonly neverStarted?: boolean;
}

export interface Launch {
  /** The directory of the built preload library. */
  readonly library: string;
  readonly variables: Environment;
  /** malloc aligns large buffers, as on RISC/os. */
  readonly alignsMalloc?: boolean;
  /** A mount that becomes COMMAND's /dev/shm, in a mount namespace of its own. */
  readonly mount?: number;
  /** What the preload library must do, unless COMMAND's environment calls for more. */
  readonly mode?: Mode;
}

/** `run` and `check` can be inside each other, and a process has one library, which must serve both. */
function modeFor(environment: Environment, least: Mode): Mode {
  const [hasDirectory, records] = [environment[DIRECTORY_VARIABLE], environment[CALL_LOG_VARIABLE]];
  if (hasDirectory) return records ? "directory-check" : "directory";
  return records ? "check" : least;
}

/** Gives COMMAND's pid, or how it ended if it could not start. `keeper` is the ends of a pipe, and a lock. */
function start(
  command: readonly string[],
  { library, variables, alignsMalloc, mount = -1, mode = "mount" }: Launch,
  keeper = [-1, -1, -1],
): number | Ending {
  const given = callerEnvironment();
  const LD_PRELOAD = [
    `${library}/${preloadedFor(modeFor({ ...given, ...variables }, mode))}`,
    alignsMalloc && `${library}/${ALIGNED_MALLOC}`,
    ...given.LD_PRELOAD?.split(/[: ]/).filter((path) => !isPreloadLibrary(path)) ?? [],
  ].filter(Boolean).join(":");
  const launcher = runtime.bind(`${library}/${LAUNCHER}`, "mmapfs_launch", {
    parameters: ["buffer", "buffer", "i32", "i32", "i64", "i32", "i32", "i32"],
    result: "i32",
  });
  const dropsCapabilities = self().uid !== 0 && !inInitialUserNamespace() && hasCapability(CAPABILITY.SYS_ADMIN);
  const environment = variableArray({ ...given, LD_PRELOAD, ...variables });
  restoreCallerDescriptors();
  runtime.bind(`${library}/${LAUNCHER}`, "mmapfs_note_ignored", { parameters: [], result: "i32" })();
  // Half a second after it starts, Deno puts its own handlers in place of the launcher's, unless it has had them before.
  if (runtime.name === "deno") { for (const signal of TAKEN_BY_DENO) runtime.onSignal(signal, () => {}); }
  const pid = launcher(
    stringArray(command),
    environment,
    mount,
    Number(dropsCapabilities),
    callerDescriptorLimit(),
    ...keeper,
  );
  if (pid > 0) return pid;
  const isMissing = -pid === ERRNO.ENOENT;
  const cause = isMissing ? "command not found; check its name and PATH" : errorOf(-pid % IN_SET_UP).message;
  printError(`mmapfs: Cannot ${-pid > IN_SET_UP ? "prepare to run" : "run"} ${command[0]}: ${cause}`);
  return { code: isMissing ? STATUS.notFound : STATUS.cannotExecute, signal: 0, neverStarted: true };
}

/** Resolves when COMMAND has ended. Before it returns, COMMAND has started. */
export async function launch(command: readonly string[], how: Launch): Promise<Ending> {
  const started = start(command, how);
  if (typeof started !== "number") return started;
  await runtime.readable(openPidfd(expectChild(started)));
  return waitFor(started);
}

export interface Kept {
  /** A pipe. It can be read when COMMAND has ended, and after `result` when the last process that it left has. */
  readonly keeper: number;
  result(): { ending: Ending; othersRemain: boolean };
}

/**
 * Starts COMMAND as the child of a keeper (preload/launcher.c), which holds `lock` until all its descendants have
 * ended.
 */
export function launchKept(command: readonly string[], how: Launch, lock: number): Kept {
  const [keeper, writer] = pipe();
  const started = start(command, how, [keeper, writer, lock]);
  const next = () => {
    const word = new Int32Array(new ArrayBuffer(4));
    return readInto(keeper, new Uint8Array(word.buffer)) > 0 ? word[0]! : undefined;
  };
  const pid = next();
  if (pid !== undefined) expectChild(pid);
  const result = () => {
    // A keeper that is killed takes COMMAND with it.
    const ending = typeof started === "number" ? endingOf(next() ?? SIGNAL.KILL) : started;
    const othersRemain = next() === 1;
    if (!othersRemain && pid !== undefined) waitFor(pid);
    return { ending, othersRemain };
  };
  return { keeper, result };
}

/** SIGILL, SIGTRAP, SIGABRT, SIGBUS and SIGSEGV. */
const CRASHES = [4, 5, 6, 7, 11];

/** A shell adds 128 to the signal that ended its child. */
export const hasCrashed = ({ code, signal }: Ending): boolean => CRASHES.includes(signal || code - 128);

/** For a COMMAND that has died, if it was told a page size that is not this kernel's. */
export function blamePageSize(told: number | undefined, cure: string): void {
  if (!told || told <= pageSize()) return;
  const victims = "jemalloc, the JVM and V8 cannot run with that";
  printError(
    `mmapfs: the command failed, and a likely cause is the page size of ${
      formatSize(told)
    } that it was told: ${victims}; ${cure}`,
  );
}

/** Gives COMMAND's exit status, or ends this process by the signal that ended COMMAND. */
export function endAs({ code, signal }: Ending, library: string): number {
  if (signal) runtime.bind(`${library}/${LAUNCHER}`, "mmapfs_die_by", { parameters: ["i32"], result: "i32" })(signal);
  return code;
}
