import { ControlClient } from "../fs/control/control_client.ts";
import { controlRootOf } from "../fs/mounting/mount_point.ts";
import { explained, SystemError } from "../sys/base/errno.ts";
import { printError } from "../sys/files/io.ts";
import { realPath, unlinkAt } from "../sys/files/names.ts";
import { AT } from "../sys/runtime/constants.ts";
import { Arguments } from "./support/arguments.ts";
import { escapeControls } from "./support/output.ts";

export const help = `Usage: mmapfs rm PATH...

Removes objects, also while their makers run under unlink=maker. It is for the mount's owner and root.`;

function remove(path: string): void {
  const what = `remove ${path}`;
  const parent = explained(what, () => realPath(path.slice(0, path.lastIndexOf("/") + 1) || "."));
  const root = controlRootOf(parent);
  if (root === undefined) throw new SystemError("EINVAL", `Cannot ${what}: it is not on an mmapfs mount; use rm`);
  new ControlClient(root).overriding(what, () => explained(what, () => unlinkAt(AT.FDCWD, path)));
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
