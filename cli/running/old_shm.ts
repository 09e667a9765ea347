/** The /dev/shm that a directory hides from the programs that have the preload library, and from no others. */
import { DEFAULT_ROOT } from "../../shm/protocol/layout.ts";
import { attempt } from "../../sys/base/errno.ts";
import { readNewName, watchForNewName } from "../../sys/files/inode_watches.ts";
import { close, duplicate, open, printError, withFd } from "../../sys/files/io.ts";
import { fstatfs, lstat } from "../../sys/files/stat.ts";
import { O } from "../../sys/runtime/constants.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { escapeControls } from "../support/output.ts";

/** The preload library of an outer `run` leaves this spelling alone. */
const OLD = `${DEFAULT_ROOT}/../shm/.`;

/** 0 if there is none, or it is of no use. */
export function roomInOldShm(): number {
  const status = attempt(() => withFd(open(OLD, O.PATH), fstatfs));
  return status?.freeBytes ?? 0;
}

/** Undefined where there is nothing to watch. Throws at a limit of the kernel. */
export function watchOldShm(directory: string): number | undefined {
  const [old, own] = [attempt(() => lstat(OLD)), lstat(directory)];
  const isOther = old && (old.dev !== own?.dev || old.ino !== own.ino);
  return isOther ? attempt(() => watchForNewName(OLD), "EACCES") : undefined;
}

/** Resolves when a file has appeared, or `end` can be read. Whatever kind of program has bypassed the library, it shows. */
export async function warnOfFirstFile(watch: number, end: number): Promise<void> {
  // Node allows one waiter for each descriptor.
  const own = duplicate(end);
  await runtime.readable(watch, own);
  close(own);
  const name = readNewName(watch);
  if (name === undefined) return;
  printError(escapeControls(
    `mmapfs: ${name} has appeared in the old ${DEFAULT_ROOT}, which this run's glibc programs do not see; ` +
      "a Go, static, musl, 32-bit or Bun program may have made it, or one outside this run (docs/containers.md)",
  ));
}
