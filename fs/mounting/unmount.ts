import { waitUntilGone } from "../../sys/process/processes.ts";
import { detach } from "./attach.ts";
import { existingMount } from "./mount_point.ts";
import { findSupervisor } from "./supervisor_file.ts";

const EXIT_MILLISECONDS = 2000;

/**
 * Unmounts, and waits for the supervisor to let go of the store. Gives false if programs are still using the mount:
 * it has then lost its name, and is served until they are done. It asks the server nothing, since that may be stuck.
 */
export function unmount(path: string): boolean {
  const { path: directory, device } = existingMount("unmount", path);
  const supervisor = findSupervisor(device);
  if (!detach(directory, false)) return !detach(directory, true);
  if (supervisor) waitUntilGone(supervisor.pid, EXIT_MILLISECONDS);
  return true;
}
