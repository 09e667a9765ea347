import { ERRNO } from "../base/errno.ts";
import { cString } from "../base/text.ts";
import { AT } from "../runtime/constants.ts";
import { check, errorOf, getInt64, libc, struct } from "../runtime/libc.ts";
import { runtime } from "../runtime/runtime.ts";

export interface Time {
  readonly sec: number;
  readonly nsec: number;
}

export const compareTimes = (a: Time, b: Time): number => a.sec - b.sec || a.nsec - b.nsec;
export const isSameTime = (a: Time, b: Time): boolean => compareTimes(a, b) === 0;

export interface Stat {
  /** As `deviceNumber` packs it. */
  dev: number;
  ino: number;
  mode: number;
  nlink: number;
  uid: number;
  gid: number;
  rdev: number;
  size: number;
  blocks: number;
  atime: Time;
  mtime: Time;
  ctime: Time;
  /** The nanoseconds of the birth time, or 0 if unknown: enough to tell a file from an earlier one with its number. */
  birth: number;
}

/** Offsets in `struct statx`. */
const STATX = {
  nlink: 16,
  uid: 20,
  gid: 24,
  mode: 28,
  ino: 32,
  size: 40,
  blocks: 48,
  atime: 64,
  btime: 80,
  ctime: 96,
  mtime: 112,
  rdev: 128,
  dev: 136,
} as const;
const BASIC_STATS = 0x7ff;
const BTIME = 0x800;
const { bytes, view } = struct(256);

/** Packs a device number as the kernel's 32-bit encoding does. */
export function deviceNumber(major: number, minor: number): number {
  return ((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0;
}

/** As `major:minor`. */
export function deviceName(device: number): string {
  return `${device >>> 8 & 0xfff}:${(device & 0xff) | (device >>> 12 & ~0xff)}`;
}

const timeAt = (at: number): Time => ({ sec: getInt64(view, at), nsec: view.getUint32(at + 8, true) });
const deviceAt = (at: number) => deviceNumber(view.getUint32(at, true), view.getUint32(at + 4, true));

function parse(): Stat {
  return {
    dev: deviceAt(STATX.dev),
    ino: getInt64(view, STATX.ino),
    mode: view.getUint16(STATX.mode, true),
    nlink: view.getUint32(STATX.nlink, true),
    uid: view.getUint32(STATX.uid, true),
    gid: view.getUint32(STATX.gid, true),
    rdev: deviceAt(STATX.rdev),
    size: getInt64(view, STATX.size),
    blocks: getInt64(view, STATX.blocks),
    atime: timeAt(STATX.atime),
    mtime: timeAt(STATX.mtime),
    ctime: timeAt(STATX.ctime),
    birth: view.getUint32(STATX.btime + 8, true),
  };
}

export function fstat(fd: number): Stat {
  check(libc.statx(fd, cString(""), AT.EMPTY_PATH, BASIC_STATS | BTIME, bytes));
  return parse();
}

/** It asks the filesystem nothing, so it works on a mount that has no server yet. */
export function deviceOf(fd: number): number {
  check(libc.statx(fd, cString(""), AT.EMPTY_PATH | AT.STATX_DONT_SYNC, 0, bytes));
  return deviceAt(STATX.dev);
}

/** The status of a name, which is not followed if it is a symlink. Undefined if there is no such name. */
export function statAt(directory: number, name: string, flags = 0): Stat | undefined {
  const how = flags | AT.SYMLINK_NOFOLLOW | AT.NO_AUTOMOUNT;
  if (libc.statx(directory, cString(name), how, BASIC_STATS | BTIME, bytes) === 0) return parse();
  const errno = runtime.errno();
  if (errno === ERRNO.ENOENT) return undefined;
  throw errorOf(errno);
}

export function lstat(path: string): Stat | undefined {
  return statAt(AT.FDCWD, path);
}

/** `struct file_handle`, with room for the largest. AT_HANDLE_FID asks only for one that tells files apart. */
const HANDLE = { head: 8, room: 128, onlyToCompare: 0x200 } as const;

/** A text that no earlier or later file of its filesystem has. Undefined if the kernel or a sandbox gives none. */
export function identityOfFile(fd: number): string | undefined {
  const ask = (flags: number) => {
    view.setUint32(0, HANDLE.room, true);
    return libc.name_to_handle_at(fd, cString(""), bytes, new Uint8Array(4), AT.EMPTY_PATH | flags) === 0;
  };
  if (!ask(HANDLE.onlyToCompare) && !ask(0)) return undefined;
  return bytes.subarray(0, HANDLE.head + view.getUint32(0, true)).join();
}

export const TMPFS_TYPE = 0x1021994;
export const RAMFS_TYPE = 0x858458f6;

export interface FilesystemStat {
  /** The magic number of its kind. */
  readonly type: number;
  readonly freeBytes: number;
  readonly usedBytes: number;
  /** How many files it may have. */
  readonly files: number;
  readonly keepsAccessTimes: boolean;
  readonly allowsExec: boolean;
}

/** Offsets in `struct statfs`. */
const STATFS = { type: 0, bsize: 8, blocks: 16, bfree: 24, bavail: 32, files: 40, flags: 80 } as const;
const ST = { NOEXEC: 8, NOATIME: 1024 } as const;

export function fstatfs(fd: number): FilesystemStat {
  check(libc.fstatfs(fd, bytes));
  const unit = getInt64(view, STATFS.bsize);
  return {
    type: view.getUint32(STATFS.type, true),
    freeBytes: getInt64(view, STATFS.bavail) * unit,
    usedBytes: (getInt64(view, STATFS.blocks) - getInt64(view, STATFS.bfree)) * unit,
    files: getInt64(view, STATFS.files),
    keepsAccessTimes: (getInt64(view, STATFS.flags) & ST.NOATIME) === 0,
    allowsExec: (getInt64(view, STATFS.flags) & ST.NOEXEC) === 0,
  };
}
