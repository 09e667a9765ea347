import { attempt, SystemError } from "../../sys/base/errno.ts";
import { waitUntilGone } from "../../sys/process/processes.ts";
import { ControlClient } from "../control/control_client.ts";
import { mountAt } from "../drivers/mount_table.ts";
import { detach } from "./attach.ts";
import { isStale, resolveMountPoint } from "./mount_point.ts";

const EXIT_MILLISECONDS = 2000;

/**
 * Unmounts, and waits for the supervisor to let go of the store. Gives false if programs are still using the mount:
 * it has then lost its name, and is served until they are done.
 */
export function unmount(path: string): boolean {
  const directory = resolveMountPoint("unmount", path);
  if (!mountAt(directory)) {
    throw new SystemError(
      "EINVAL",
      `Cannot unmount ${path}: it is not an mmapfs mount; see \`findmnt -t fuse.mmapfs\``,
    );
  }
  if (isStale(directory)) return detach(directory, true);
  const supervisor = attempt(() => new ControlClient(directory).stats().supervisor);
  if (!detach(directory, false)) return !detach(directory, true);
  if (supervisor) waitUntilGone(supervisor, EXIT_MILLISECONDS);
  return true;
}
