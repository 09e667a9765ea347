import { attempt, explained, SystemError } from "../../sys/base/errno.ts";
import { open, withFd } from "../../sys/files/io.ts";
import { type MountEntry, mountTable } from "../../sys/files/mounts.ts";
import { realPath } from "../../sys/files/names.ts";
import { deviceOf, fstatfs } from "../../sys/files/stat.ts";
import { O } from "../../sys/runtime/constants.ts";
import { FILESYSTEM_TYPE, mountAt } from "../drivers/mount_table.ts";

/** Whether the mount at `directory` has lost its server. */
export function isStale(directory: string): boolean {
  const answers = () =>
    attempt(() => withFd(open(directory, O.PATH), fstatfs), "ENOTCONN", "ECONNABORTED") !== undefined;
  return attempt(answers) === false;
}

/** The real path of what a user calls a mount point. `verb` says what for. */
export function resolveMountPoint(verb: string, path: string): string {
  return explained(`${verb} ${path}`, () => realPath(path.replace(/(?<=.)\/+$/, "")), {
    ENOENT: verb === "mount"
      ? "there is no such directory; create it first"
      : "there is no such directory; check the path",
    ENOTDIR: "part of the path is not a directory; check it",
    EACCES: "permission denied; choose a directory that you can reach",
  });
}

/** The mmapfs mount that a user has named. It asks the server nothing. */
export function existingMount(verb: string, path: string): MountEntry {
  const found = mountAt(resolveMountPoint(verb, path));
  if (found) return found;
  throw new SystemError("EINVAL", `Cannot ${verb} ${path}: it is not an mmapfs mount; see \`findmnt -t fuse.mmapfs\``);
}

/** Where the root is of the mmapfs mount that a real path is on. The path may lead through a bind mount of a part. */
export function controlRootOf(path: string): string | undefined {
  const device = withFd(open(path, O.PATH), deviceOf);
  const roots = mountTable().filter((entry) =>
    entry.device === device && entry.type === FILESYSTEM_TYPE && entry.isWhole
  );
  return (roots.find((entry) => `${path}/`.startsWith(`${entry.path}/`)) ?? roots[0])?.path;
}
