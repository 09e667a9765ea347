/**
 * Which process is which, and where it comes from.
 *
 * /proc/PID/stat cannot be read while that process is in exec, and exec can wait for a mount's server to write pages
 * back. So it is always read on another thread.
 */
import { attempt } from "../base/errno.ts";
import { Limiter } from "../base/limiter.ts";
import { open, withFd } from "../files/io.ts";
import { readlinkAt } from "../files/names.ts";
import { statAt } from "../files/stat.ts";
import { AT, O } from "../runtime/constants.ts";
import { processId } from "./identity.ts";
import { processOfThread, readTextAsync } from "./proc.ts";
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
}

/** In /proc/PID/stat, counted from the field after the command's name. */
const FIELD = { state: 0, parent: 1, threads: 17, start: 19 } as const;

const reads = new Limiter(4);
let isOwnProc: boolean | undefined;

async function statusOf(pid: number): Promise<Status | undefined> {
  // A /proc of another pid namespace would describe strangers.
  isOwnProc ??= attempt(() => readlinkAt(AT.FDCWD, "/proc/self")) === String(processId());
  const text = isOwnProc && pid > 0 ? await reads.run(() => readTextAsync(`/proc/${pid}/stat`)) : undefined;
  if (!text) return undefined;
  const fields = text.slice(text.lastIndexOf(")") + 2).split(" ");
  // A process is a zombie from the end of its first thread, while others may still run.
  const hasExited = "ZX".includes(fields[FIELD.state]!) && Number(fields[FIELD.threads]) <= 1;
  return { pid, parent: Number(fields[FIELD.parent]), start: Number(fields[FIELD.start]), hasExited };
}

/** Undefined if there is no such process to be seen. */
export const identityOf = (pid: number): Promise<ProcessIdentity | undefined> => statusOf(pid);

/**
 * A thread's process, and then its ancestors, as far as they can be seen. The thread must be waiting for the caller.
 */
export async function* lineageOf(thread: number): AsyncGenerator<ProcessIdentity> {
  for (let status = await statusOf(processOfThread(thread)); status; status = await statusOf(status.parent)) {
    yield status;
  }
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
export async function hasExited({ pid, start }: ProcessIdentity): Promise<boolean> {
  const status = await statusOf(pid);
  return status ? status.start !== start || status.hasExited : !exists(pid);
}
