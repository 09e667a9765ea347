/** The numbers of the kernel's FUSE protocol, under the kernel's names. */

export const KERNEL_VERSION = 7;
export const KERNEL_MINOR_VERSION = 40;
/** Linux 5.4's. */
export const OLDEST_MINOR_VERSION = 31;

export const OPCODE = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  SETATTR: 4,
  READLINK: 5,
  SYMLINK: 6,
  MKNOD: 8,
  MKDIR: 9,
  UNLINK: 10,
  RMDIR: 11,
  RENAME: 12,
  LINK: 13,
  OPEN: 14,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  RELEASE: 18,
  FSYNC: 20,
  SETXATTR: 21,
  GETXATTR: 22,
  LISTXATTR: 23,
  REMOVEXATTR: 24,
  FLUSH: 25,
  INIT: 26,
  OPENDIR: 27,
  READDIR: 28,
  RELEASEDIR: 29,
  FSYNCDIR: 30,
  SETLK: 32,
  SETLKW: 33,
  CREATE: 35,
  INTERRUPT: 36,
  DESTROY: 38,
  IOCTL: 39,
  POLL: 40,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
  RENAME2: 45,
  LSEEK: 46,
  COPY_FILE_RANGE: 47,
  TMPFILE: 51,
  STATX: 52,
} as const;

export const FATTR = {
  MODE: 1,
  UID: 2,
  GID: 4,
  SIZE: 8,
  ATIME: 16,
  MTIME: 32,
  FH: 64,
  ATIME_NOW: 128,
  MTIME_NOW: 256,
  KILL_SUIDGID: 2048,
} as const;
export const FOPEN = { DIRECT_IO: 1, KEEP_CACHE: 2, NOFLUSH: 32, PASSTHROUGH: 128 } as const;
export const INIT_FLAGS = {
  ASYNC_READ: 1,
  BIG_WRITES: 1 << 5,
  DONT_MASK: 1 << 6,
  FLOCK_LOCKS: 1 << 10,
  PARALLEL_DIROPS: 1 << 18,
  POSIX_ACL: 1 << 20,
  MAX_PAGES: 1 << 22,
  HANDLE_KILLPRIV_V2: 1 << 28,
  SETXATTR_EXT: 1 << 29,
  INIT_EXT: 1 << 30,
} as const;
export const INIT_FLAGS2 = { PASSTHROUGH: 1 << 5 } as const;
export const READ_LOCKOWNER = 2;
export const WRITE_FLAGS = { CACHE: 1, KILL_SUIDGID: 4 } as const;
export const SETXATTR_ACL_KILL_SGID = 1;
/** By the value of `fuse_file_lock.type`. */
export const LOCK_TYPES = ["shared", "exclusive", "unlock"] as const;
export const IOCTL_DIR = 16;
export const NOTIFY = { INVAL_INODE: 2, INVAL_ENTRY: 3, PRUNE: 9 } as const;
export const DEV_IOC = { BACKING_OPEN: 0x4010e501, BACKING_CLOSE: 0x4004e502 } as const;

/** Offsets in `fuse_in_header`. */
export const IN_HEADER = { len: 0, opcode: 4, unique: 8, nodeid: 16, uid: 24, gid: 28, pid: 32, size: 40 } as const;
/** Offsets in `fuse_out_header`. */
export const OUT_HEADER = { len: 0, error: 4, unique: 8, size: 16 } as const;
/** The size of `fuse_dirent` without its name. */
export const DIRENT_SIZE = 24;
export const BACKING_MAP_SIZE = 16;
