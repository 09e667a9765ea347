/**
 * A directory that lasts while some process holds its lock. The next one of its kind clears away those that nobody
 * holds.
 */
import { attempt } from "../../sys/base/errno.ts";
import { chmod } from "../../sys/files/attributes.ts";
import { tryLock, withFd } from "../../sys/files/io.ts";
import { listAt, mkdirAt, openDirectoryAt, removeTreeAt } from "../../sys/files/names.ts";
import { fstat } from "../../sys/files/stat.ts";
import { randomToken, self } from "../../sys/process/identity.ts";
import { AT } from "../../sys/runtime/constants.ts";

export interface PrivateDirectory {
  readonly parent: number;
  readonly name: string;
  /** A descriptor of the directory itself, with a flock. */
  readonly lock: number;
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
  sweep(parent, prefix);
  const name = prefix + randomToken().toString(16);
  mkdirAt(parent, name, 0o700);
  const lock = openDirectoryAt(parent, name);
  tryLock(lock);
  chmod(lock, mode);
  return { parent, name, lock };
}
