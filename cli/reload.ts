import { existingMount } from "../fs/mounting/mount_point.ts";
import { findSupervisor } from "../fs/mounting/supervisor_file.ts";
import { explained, SystemError } from "../sys/base/errno.ts";
import { sleep } from "../sys/files/io.ts";
import { self } from "../sys/process/identity.ts";
import { kill } from "../sys/process/processes.ts";
import { SIGNAL } from "../sys/runtime/constants.ts";
import { Arguments } from "./support/arguments.ts";

export const help = `Usage: mmapfs reload DIR

Replaces the server of a mount with the code that is installed now, as SIGHUP to its supervisor does. No call fails and
no object is lost. If the new code cannot take over, it says why, and the old server goes on.`;

const POLL_MILLISECONDS = 10;
const PATIENCE_MILLISECONDS = 120_000;

export function run(given: string[]): number {
  const directory = new Arguments("reload", given).limit(1).directory();
  const { device, owner } = existingMount("reload", directory);
  const supervisor = findSupervisor(device);
  return explained(`reload ${directory}`, () => {
    if (!supervisor && ![0, owner].includes(self().uid)) {
      throw new SystemError(
        "EPERM",
        `it was mounted by ${owner === 0 ? "root" : `user ${owner}`}; run this as its owner or root`,
      );
    }
    if (!supervisor) {
      throw new SystemError(
        "ESRCH",
        "no supervisor that can reload is to be seen, so the mount is left as it is. " +
          "A mount made by mmapfs 0.1.0, by `run` or in another pid namespace cannot be reloaded",
      );
    }
    const asked = Date.now();
    kill(supervisor.pid, SIGNAL.HUP);
    for (; Date.now() - asked < PATIENCE_MILLISECONDS; sleep(POLL_MILLISECONDS)) {
      const reload = supervisor.lastReload();
      if (!reload || reload.began < asked) continue;
      if (reload.failure) throw new SystemError("EIO", reload.failure.replace(/^Cannot /, "the new server cannot "));
      return 0;
    }
    throw new SystemError("ETIMEDOUT", "its supervisor has not answered; see its log");
  }, { ENOENT: "the mount has ended" });
}
