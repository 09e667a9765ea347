import { ControlClient } from "../fs/control/control_client.ts";
import { controlRootOf } from "../fs/mounting/mount_point.ts";
import { attempt, explained, SystemError } from "../sys/base/errno.ts";
import { printError } from "../sys/files/io.ts";
import { realPath, unlinkAt } from "../sys/files/names.ts";
import { lstat } from "../sys/files/stat.ts";
import { AT, S } from "../sys/runtime/constants.ts";
import { Arguments } from "./support/arguments.ts";
import { escapeControls } from "./support/output.ts";

export const help = `Usage: mmapfs rm PATH...

Removes objects and empty directories, also while their makers run under unlink=maker. It is for the mount's owner and root.`;

function remove(path: string): void {
  const what = `remove ${path}`;
  const parent = explained(what, () => realPath(path.replace(/[^/]+\/*$/, "") || "."));
  const root = controlRootOf(parent);
  if (root === undefined) throw new SystemError("EINVAL", `Cannot ${what}: it is not on an mmapfs mount; use rm`);
  const isDirectory = ((attempt(() => lstat(path))?.mode ?? 0) & S.IFMT) === S.IFDIR;
  new ControlClient(root).overriding(
    what,
    () => explained(what, () => unlinkAt(AT.FDCWD, path, isDirectory ? AT.REMOVEDIR : 0)),
  );
}

export function run(given: string[]): number {
  const args = new Arguments("rm", given);
  if (args.operands.length === 0) throw args.mistake("rm needs a path");
  let status = 0;
  for (const path of args.operands) {
    try {
      remove(path);
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      printError(`mmapfs: ${escapeControls(error.message)}`);
      status = 1;
    }
  }
  return status;
}
