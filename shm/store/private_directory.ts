/**
 * A directory that lasts while some process holds its lock. The next one of its kind clears away those that are
 * proved to have no holder.
 */
import { attempt } from "../../sys/base/errno.ts";
import { chmod } from "../../sys/files/attributes.ts";
import { readText, tryLock, withFd } from "../../sys/files/io.ts";
import { listAt, mkdirAt, openDirectoryAt, removeTreeAt } from "../../sys/files/names.ts";
import { deviceOf, fstat, fstatfs, RAMFS_TYPE, TMPFS_TYPE } from "../../sys/files/stat.ts";
import { randomToken, self } from "../../sys/process/identity.ts";
import { AT } from "../../sys/runtime/constants.ts";

export interface PrivateDirectory {
  readonly parent: number;
  readonly name: string;
  /** A descriptor of the directory itself, with a flock. */
  readonly lock: number;
}

/** The `f_type` of ext4, XFS, Btrfs, F2FS, ZFS, bcachefs, tmpfs, ramfs and overlayfs, which only one kernel has mounted. */
const LOCAL_TYPES = [
  0xef53,
  0x58465342,
  0x9123683e,
  0xf2f52010,
  0x2fc12fc1,
  0xca451a4e,
  TMPFS_TYPE,
  RAMFS_TYPE,
  0x794c7630,
];

/**
 * Names those who see the locks that this process takes in `parent`, since a free lock proves nothing to anyone else. On
 * NFS or FUSE, a lock on a directory is known only to this kernel, and there only to this mount.
 */
function lockScope(parent: number): string {
  const { type } = fstatfs(parent);
  if (LOCAL_TYPES.includes(type)) return type.toString(16);
  const boot = attempt(() => readText("/proc/sys/kernel/random/boot_id").replace(/\W/g, ""));
  return `${boot ?? randomToken()}.${deviceOf(parent)}`;
}

/** A new directory is locked before anything is put in it, so an empty one is left alone. */
function sweep(parent: number, prefix: string): void {
  for (const name of listAt(parent, ".").filter((entry) => entry.startsWith(prefix))) {
    attempt(() =>
      withFd(openDirectoryAt(parent, name), (fd) => {
        if (fstat(fd).uid === self().uid && listAt(fd, ".").length > 0 && tryLock(fd)) removeTreeAt(parent, name);
      })
    );
  }
}

export function makePrivateDirectory(place: string, prefix: string, mode = 0o700): PrivateDirectory {
  const parent = openDirectoryAt(AT.FDCWD, `${place}/.`);
  const scoped = `${prefix}${lockScope(parent)}-`;
  sweep(parent, scoped);
  const name = scoped + randomToken().toString(16);
  mkdirAt(parent, name, 0o700);
  const lock = openDirectoryAt(parent, name);
  tryLock(lock);
  chmod(lock, mode);
  return { parent, name, lock };
}
