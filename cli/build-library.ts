import { explained } from "../sys/base/errno.ts";
import { chmod } from "../sys/files/attributes.ts";
import { open, withFd, writeAll } from "../sys/files/io.ts";
import { removeTreeAt, renameAt } from "../sys/files/names.ts";
import { lstat } from "../sys/files/stat.ts";
import { randomToken } from "../sys/process/identity.ts";
import { AT, O, S } from "../sys/runtime/constants.ts";
import { Arguments } from "./support/arguments.ts";
import { builtLibrary, bytesOf, LIBRARY_ALONE } from "./support/c_library.ts";

export const help = `Usage: mmapfs build-library FILE

Writes the preload library to FILE. With LD_PRELOAD=FILE and MMAPFS_DIRECTORY=DIR, /dev/shm is DIR for every program that
uses glibc 2.31 or later. That needs nothing else of mmapfs, and there is no rule and no reservation.`;

/** Processes that have loaded an earlier FILE would crash if it were written over. */
function replace(path: string, bytes: Uint8Array): void {
  const draft = `${path}.${randomToken()}`;
  withFd(open(draft, O.WRONLY | O.CREAT | O.EXCL), (fd) => {
    try {
      writeAll(fd, bytes);
      chmod(fd, 0o755);
      renameAt(AT.FDCWD, draft, AT.FDCWD, path);
    } finally {
      removeTreeAt(AT.FDCWD, draft);
    }
  });
}

export function run(given: string[]): number {
  const args = new Arguments("build-library", given, {}).limit(1);
  const [path] = args.operands;
  if (!path) throw args.mistake("build-library needs the file to write, such as /libmmapfs.so");
  if (/[\s:]/.test(path.replace(/.*\//, ""))) {
    throw args.mistake(`Cannot write ${path}: LD_PRELOAD cannot name a file with a space or a colon`);
  }
  const causes = {
    ENOENT: "its directory does not exist",
    ENOTDIR: "a part of its path is not a directory",
    EACCES: "its directory cannot be written by this user",
    EROFS: "its filesystem is read-only",
    ENOSPC: "its filesystem is full",
  };
  const type = (explained(`write ${path}`, () => lstat(path), causes)?.mode ?? S.IFREG) & S.IFMT;
  if (type !== S.IFREG) {
    throw args.mistake(`Cannot write ${path}: it is not a regular file; name the library's own file`);
  }
  const bytes = bytesOf(`${builtLibrary()}/${LIBRARY_ALONE}`);
  explained(`write ${path}`, () => replace(path, bytes), causes);
  return 0;
}
