/** Calls that change a file's attributes. Each takes a descriptor, which may be an O_PATH one. */
import { attempt, ERRNO, hasCode } from "../base/errno.ts";
import { cString, decode } from "../base/text.ts";
import { AT, S } from "../runtime/constants.ts";
import { check, errorOf, libc, setInt64, struct } from "../runtime/libc.ts";
import { runtime } from "../runtime/runtime.ts";
import { fdPath } from "./io.ts";
import { fstat, type Time } from "./stat.ts";

export const TIME_NOW: Time = { sec: 0, nsec: 2 ** 30 - 1 };
export const TIME_OMIT: Time = { sec: 0, nsec: 2 ** 30 - 2 };

export function chmod(fd: number, mode: number): void {
  check(libc.fchmodat(AT.FDCWD, cString(fdPath(fd)), mode, 0));
}

/**
 * Runs `action`, if need be with a file of our own opened up to us for the moment, as a server that is not root must.
 */
export function asPermitted<T>(fd: number, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (!hasCode(error, "EACCES")) throw error;
    const { uid, mode } = fstat(fd);
    if (uid !== libc.geteuid() >>> 0) throw error;
    chmod(fd, (mode & S.PERMISSIONS) | S.IRWXU);
    try {
      return action();
    } finally {
      chmod(fd, mode & S.PERMISSIONS);
    }
  }
}

/** An id of -1 is left as it is. */
export function chown(fd: number, uid: number, gid: number): void {
  check(libc.fchownat(fd, cString(""), uid | 0, gid | 0, AT.EMPTY_PATH));
}

const times = struct(32);

export function setTimes(fd: number, atime: Time, mtime: Time): void {
  [atime.sec, atime.nsec, mtime.sec, mtime.nsec].forEach((value, index) => setInt64(times.view, index * 8, value));
  check(libc.utimensat(fd, cString(""), times.bytes, AT.EMPTY_PATH));
}

/** The kernel's limit on a value, and on a list of names. */
const MAX_BYTES = 65536;
let buffer: Uint8Array | undefined;

/** An extended attribute, or undefined if the file has none of that name. The bytes are good until the next call. */
export function getAttribute(fd: number, name: string): Uint8Array | undefined {
  const length = libc.getxattr(cString(fdPath(fd)), cString(name), buffer ??= new Uint8Array(MAX_BYTES), MAX_BYTES);
  if (length >= 0) return buffer.subarray(0, length);
  const errno = runtime.errno();
  if (errno !== ERRNO.ENODATA) throw errorOf(errno);
}

export function listAttributes(fd: number): string[] {
  const list = () => check(libc.listxattr(cString(fdPath(fd)), buffer ??= new Uint8Array(MAX_BYTES), MAX_BYTES));
  const length = attempt(list, "ENOTSUP");
  return length ? decode(buffer!.subarray(0, length - 1)).split("\0") : [];
}

/** Sets an extended attribute, or removes it if `value` is undefined. */
export function setAttribute(fd: number, name: string, value: Uint8Array | undefined, flags = 0): void {
  const [path, key] = [cString(fdPath(fd)), cString(name)];
  check(value ? libc.setxattr(path, key, value, value.length, flags) : libc.removexattr(path, key));
}
