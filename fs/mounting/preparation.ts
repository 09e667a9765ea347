import { attempt, SystemError } from "../../sys/base/errno.ts";
import { lstat } from "../../sys/files/stat.ts";
import { CAPABILITY, hasCapability } from "../../sys/process/identity.ts";
import { S } from "../../sys/runtime/constants.ts";
import { packageFile } from "../../sys/runtime/location.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { mountAt } from "../drivers/mount_table.ts";
import type { Options } from "../options/options.ts";
import { checkMayAttach, detach } from "./attach.ts";
import { isStale, resolveMountPoint } from "./mount_point.ts";

const isInside = (path: string, directory: string) => path.startsWith(`${directory.replace(/\/$/, "")}/`);

/** Checks the mount point, clears it of stale mounts, and gives its real path. */
export function prepareMountPoint(path: string, options: Options, isPrivate: boolean): string {
  const directory = resolveMountPoint("mount", path);
  const refuse = (why: string) => new SystemError("EINVAL", `Cannot mount ${path}: ${why}`);
  if (options.driver === "preload") throw refuse("the preload driver makes no mount; use it with `mmapfs run`");
  while (!isPrivate && mountAt(directory) && isStale(directory)) detach(directory, true);
  if (mountAt(directory) && !isPrivate) throw refuse("mmapfs is already mounted there; unmount it first");
  if (((attempt(() => lstat(directory))?.mode ?? S.IFDIR) & S.IFMT) !== S.IFDIR) {
    throw refuse("it is not a directory; name one");
  }
  const { backing } = options;
  if (backing !== undefined && isInside(directory, backing)) {
    throw refuse("it is inside the backing directory; choose a mount point outside that");
  }
  if (backing !== undefined && options.allow_other && !hasCapability(CAPABILITY.CHOWN)) {
    throw refuse("only root can give other users' files their owners in a backing directory; leave out allow_other");
  }
  const { DENO_DIR, XDG_CACHE_HOME, HOME } = runtime.environment();
  const cache = runtime.name === "deno" ? [DENO_DIR ?? `${XDG_CACHE_HOME ?? `${HOME}/.cache`}/deno`] : [];
  const needed = [packageFile("mod.ts"), runtime.command("")[0]!, ...cache].find((file) => isInside(file, directory));
  if (needed && !isPrivate) throw refuse(`that would hide ${needed} from the server; choose another directory`);
  checkMayAttach(directory);
  return directory;
}
