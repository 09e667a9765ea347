/** Calls that read or change directories. */
import { attempt } from "../base/errno.ts";
import { cString, decode, decodePart } from "../base/text.ts";
import { AT, O, S } from "../runtime/constants.ts";
import { check, getInt64, libc, struct, SYSCALL, syscall } from "../runtime/libc.ts";
import { close, fdPath, open, openAt, withFd } from "./io.ts";
import { statAt } from "./stat.ts";

export function mkdirAt(directory: number, name: string, mode: number): void {
  check(libc.mkdirat(directory, cString(name), mode));
}

export function mknodAt(directory: number, name: string, mode: number, device: number): void {
  check(syscall(SYSCALL.mknodat, directory, cString(name), mode, device));
}

export function symlinkAt(target: string, directory: number, name: string): void {
  check(libc.symlinkat(cString(target), directory, cString(name)));
}

/** Gives the open file `fd` a further name. */
export function linkFd(fd: number, directory: number, name: string): void {
  check(libc.linkat(AT.FDCWD, cString(fdPath(fd)), directory, cString(name), AT.SYMLINK_FOLLOW));
}

export function linkAt(fromDirectory: number, from: string, toDirectory: number, to: string): void {
  check(libc.linkat(fromDirectory, cString(from), toDirectory, cString(to), 0));
}

export function renameAt(fromDirectory: number, from: string, toDirectory: number, to: string, flags = 0): void {
  check(libc.renameat2(fromDirectory, cString(from), toDirectory, cString(to), flags));
}

export function unlinkAt(directory: number, name: string, flags = 0): void {
  check(libc.unlinkat(directory, cString(name), flags));
}

const buffer = struct(1 << 16);

export function readlinkAt(directory: number, name: string): string {
  return decode(buffer.bytes.subarray(0, check(libc.readlinkat(directory, cString(name), buffer.bytes, 4096))));
}

/** The absolute path without symlinks. It asks the filesystem at `path` nothing, so it works on a stale mount. */
export function realPath(path: string): string {
  return withFd(open(path, O.PATH), (fd) => readlinkAt(AT.FDCWD, fdPath(fd)));
}

export const parentOf = (path: string): string => path.slice(0, path.lastIndexOf("/")) || "/";

/** Whether every user may pass through a real path and the directories above it. */
export function isPublic(path: string): boolean {
  return (statAt(AT.FDCWD, path)!.mode & 1) !== 0 && (path === "/" || isPublic(parentOf(path)));
}

export function canAccess(path: string, how: number): boolean {
  return libc.faccessat(AT.FDCWD, cString(path), how, 0) === 0;
}

/** Offsets in `struct linux_dirent64`. */
const DIRENT = { ino: 0, length: 16, name: 19 } as const;

/** Room for a few dozen names, and for the longest one. */
const BATCH_BYTES = 2048;

type Batch = { name: string; ino: number }[];

function* batchesOf(fd: number, most: number): Generator<Batch> {
  const { bytes, view } = buffer;
  try {
    for (let filled; (filled = check(libc.getdents64(fd, bytes, most))) > 0;) {
      const batch: Batch = [];
      for (let at = 0; at < filled; at += view.getUint16(at + DIRENT.length, true)) {
        const name = decodePart(bytes, at + DIRENT.name, bytes.indexOf(0, at + DIRENT.name));
        if (name !== "." && name !== "..") batch.push({ name, ino: getInt64(view, at + DIRENT.ino) });
      }
      yield batch;
    }
  } finally {
    close(fd);
  }
}

/** The names in a directory, without the two dots. */
export function listAt(directory: number, name: string): string[] {
  return [...batchesOf(openAt(directory, name, O.RDONLY | O.DIRECTORY), buffer.bytes.length)].flat().map((entry) =>
    entry.name
  );
}

/** The same in small batches, which must be taken, and where that is allowed without moving the access time. */
export function entriesAt(directory: number): Generator<Batch> {
  const as = (flags: number) => openAt(directory, ".", O.RDONLY | O.DIRECTORY | flags);
  return batchesOf(attempt(() => as(O.NOATIME), "EPERM") ?? as(0), BATCH_BYTES);
}

/** Reads a directory just enough to move its access time. */
export function touchDirectory(directory: number): void {
  const ONE_DOT_BYTES = 24;
  withFd(openAt(directory, ".", O.RDONLY | O.DIRECTORY), (fd) => libc.getdents64(fd, buffer.bytes, ONE_DOT_BYTES));
}

/** Opens a directory, never through a symlink in its last component. */
export function openDirectoryAt(directory: number, name: string): number {
  return openAt(directory, name, O.RDONLY | O.DIRECTORY | O.NOFOLLOW);
}

/** Opens a directory, after making it if it is missing. */
export function ensureDirectoryAt(directory: number, name: string, mode = 0o700): number {
  attempt(() => mkdirAt(directory, name, mode), "EEXIST");
  return openDirectoryAt(directory, name);
}

/** Removes a name and everything below it. It follows no symlink. */
export function removeTreeAt(directory: number, name: string): void {
  const stat = statAt(directory, name);
  if (!stat) return;
  if ((stat.mode & S.IFMT) !== S.IFDIR) return unlinkAt(directory, name);
  withFd(openAt(directory, name, O.PATH | O.DIRECTORY | O.NOFOLLOW), (fd) => {
    libc.fchmodat(AT.FDCWD, cString(fdPath(fd)), 0o700, 0);
    for (const child of listAt(fd, ".")) removeTreeAt(fd, child);
  });
  unlinkAt(directory, name, AT.REMOVEDIR);
}

export function changeDirectory(path: string): void {
  check(libc.chdir(cString(path)));
}
