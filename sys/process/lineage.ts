/** Which process is which, and where it comes from. */
import { attempt } from "../base/errno.ts";
import { open, readText, withFd } from "../files/io.ts";
import { readlinkAt } from "../files/names.ts";
import { statAt } from "../files/stat.ts";
import { AT, O } from "../runtime/constants.ts";
import { processId } from "./identity.ts";
import { processOfThread } from "./proc.ts";
import { exists } from "./processes.ts";

/** A pid is given out again, but not within one tick of the clock. */
export interface ProcessIdentity {
  readonly pid: number;
  /** In ticks since boot. */
  readonly start: number;
}

interface Status extends ProcessIdentity {
  readonly parent: number;
  readonly hasExited: boolean;
  readonly isStopped: boolean;
}

/** In /proc/PID/stat, counted from the field after the command's name. */
const FIELD = { state: 0, parent: 1, threads: 17, start: 19 } as const;

let isOwnProc: boolean | undefined;

function statusOf(pid: number): Status | undefined {
  // A /proc of another pid namespace would describe strangers.
  isOwnProc ??= attempt(() => readlinkAt(AT.FDCWD, "/proc/self")) === String(processId());
  const text = isOwnProc ? attempt(() => readText(`/proc/${pid}/stat`)) : undefined;
  if (!text) return undefined;
  const fields = text.slice(text.lastIndexOf(")") + 2).split(" ");
  // A process is a zombie from the end of its first thread, while others may still run.
  const hasExited = "ZX".includes(fields[FIELD.state]!) && Number(fields[FIELD.threads]) <= 1;
  const isStopped = "Tt".includes(fields[FIELD.state]!);
  return { pid, parent: Number(fields[FIELD.parent]), start: Number(fields[FIELD.start]), hasExited, isStopped };
}

/** By a signal or a debugger. */
export function isStopped(thread: number): boolean {
  return statusOf(thread)?.isStopped ?? false;
}

/** Undefined if there is no such process to be seen. */
export function identityOf(pid: number): ProcessIdentity | undefined {
  return statusOf(pid);
}

/** A thread's process, and then its ancestors, as far as they can be seen. */
export function* lineageOf(thread: number): Generator<ProcessIdentity> {
  for (let status = statusOf(processOfThread(thread)); status; status = statusOf(status.parent)) yield status;
}

/** The same for processes that run the same file. Undefined if this process may not know. */
export function executableOf(pid: number): string | undefined {
  return attempt(() =>
    withFd(open(`/proc/${pid}/exe`, O.PATH), (fd) => {
      const { dev, ino } = statAt(fd, "", AT.EMPTY_PATH | AT.STATX_DONT_SYNC)!;
      return `${dev}:${ino}`;
    })
  );
}

/** In doubt it has not. */
export function hasExited({ pid, start }: ProcessIdentity): boolean {
  const status = statusOf(pid);
  return status ? status.start !== start || status.hasExited : !exists(pid);
}
