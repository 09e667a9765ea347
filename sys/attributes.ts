/** Calls that change a file's attributes. Each takes a descriptor, which may be an O_PATH one. */
import { AT } from "./constants.ts";
import { attempt } from "./errno.ts";
import { fdPath } from "./io.ts";
import { check, libc, setInt64, struct } from "./libc.ts";
import type { Time } from "./stat.ts";
import { cString, decode, encode } from "./text.ts";

export const TIME_NOW: Time = { sec: 0, nsec: 2 ** 30 - 1 };
export const TIME_OMIT: Time = { sec: 0, nsec: 2 ** 30 - 2 };

export function chmod(fd: number, mode: number): void {
  check(libc.fchmodat(AT.FDCWD, cString(fdPath(fd)), mode, 0));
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

const value = new Uint8Array(256);

/** An extended attribute, or undefined if the file has none of that name. */
export function getAttribute(fd: number, name: string): string | undefined {
  const read = () => check(libc.getxattr(cString(fdPath(fd)), cString(name), value, value.length));
  const length = attempt(read, "ENODATA", "ENOTSUP");
  return length === undefined ? undefined : decode(value.subarray(0, length));
}

/** Sets an extended attribute, or removes it if `text` is undefined. */
export function setAttribute(fd: number, name: string, text: string | undefined): void {
  const [path, key] = [cString(fdPath(fd)), cString(name)];
  if (text === undefined) return void attempt(() => check(libc.removexattr(path, key)), "ENODATA");
  const bytes = encode(text);
  check(libc.setxattr(path, key, bytes, bytes.length, 0));
}
