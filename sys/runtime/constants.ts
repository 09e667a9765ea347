import { runtime } from "./runtime.ts";

const arm = runtime.arch === "arm64";

export const O = {
  RDONLY: 0,
  WRONLY: 1,
  RDWR: 2,
  ACCMODE: 3,
  CREAT: 0o100,
  EXCL: 0o200,
  TRUNC: 0o1000,
  APPEND: 0o2000,
  NONBLOCK: 0o4000,
  DIRECTORY: arm ? 0o40000 : 0o200000,
  NOFOLLOW: arm ? 0o100000 : 0o400000,
  NOATIME: 0o1000000,
  CLOEXEC: 0o2000000,
  PATH: 0o10000000,
  TMPFILE: arm ? 0o20040000 : 0o20200000,
} as const;

export const AT = {
  FDCWD: -100,
  SYMLINK_NOFOLLOW: 0x100,
  REMOVEDIR: 0x200,
  SYMLINK_FOLLOW: 0x400,
  NO_AUTOMOUNT: 0x800,
  EMPTY_PATH: 0x1000,
  STATX_DONT_SYNC: 0x4000,
} as const;

export const S = {
  IFMT: 0o170000,
  IFSOCK: 0o140000,
  IFLNK: 0o120000,
  IFREG: 0o100000,
  IFDIR: 0o040000,
  IFIFO: 0o010000,
  ISUID: 0o4000,
  ISGID: 0o2000,
  IRWXU: 0o700,
  IXGRP: 0o010,
  PERMISSIONS: 0o7777,
} as const;

export const FALLOC = { KEEP_SIZE: 1, PUNCH_HOLE: 2 } as const;
export const RENAME = { NOREPLACE: 1, EXCHANGE: 2, WHITEOUT: 4 } as const;
export const SEEK = { DATA: 3, HOLE: 4 } as const;
export const ACCESS = { READ: 4, WRITE: 2, EXECUTE: 1 } as const;
export const SIGNAL = { HUP: 1, INT: 2, QUIT: 3, KILL: 9, TERM: 15, XFSZ: 25, IO: 29 } as const;
export const NAME_MAX = 255;
/** The unit of `Stat.blocks`. */
export const BLOCK_SIZE = 512;
