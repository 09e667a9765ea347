import { errnoName, SystemError } from "../base/errno.ts";
import { cString, decodeC } from "../base/text.ts";
import type { CArgument, CFunction, CType, Signature } from "./interface.ts";
import { runtime } from "./runtime.ts";

/** One letter a parameter, then the result: `i` int, `l` long or address, `b` buffer or NULL. */
const SIGNATURES = {
  bind: "ibi:i",
  chdir: "b:i",
  close: "i:i",
  execvpe: "bbb:i",
  fallocate: "iill:i",
  faccessat: "ibii:i",
  fanotify_init: "ii:i",
  fanotify_mark: "iilib:i",
  fchmodat: "ibii:i",
  fchownat: "ibiii:i",
  dup2: "ii:i",
  fcntl: "iil:i",
  flock: "ii:i",
  fstatfs: "ib:i",
  fsync: "i:i",
  ftruncate: "il:i",
  getdents64: "ibl:i",
  getegid: ":i",
  getenv: "b:l",
  geteuid: ":i",
  getgrnam: "b:l",
  getpagesize: ":i",
  getpid: ":i",
  getppid: ":i",
  getpwnam: "b:l",
  getrandom: "bli:i",
  getrlimit: "ib:i",
  getrusage: "ib:i",
  getsockopt: "iiibb:i",
  getxattr: "bbbl:i",
  inotify_add_watch: "ibi:i",
  inotify_init1: "i:i",
  gnu_get_libc_version: ":l",
  ioctl: "ilb:i",
  isatty: "i:i",
  kill: "ii:i",
  linkat: "ibibi:i",
  listxattr: "bbl:i",
  lseek: "ili:l",
  madvise: "lli:i",
  malloc_trim: "l:i",
  memfd_create: "bi:i",
  mkdirat: "ibi:i",
  mmap: "lliiil:l",
  mount: "bbblb:i",
  msync: "lli:i",
  munmap: "ll:i",
  name_to_handle_at: "ibbbi:i",
  openat: "ibii:i",
  openlog: "bii:i",
  pipe2: "bi:i",
  poll: "bli:i",
  posix_spawn_file_actions_addchdir_np: "bb:i",
  posix_spawn_file_actions_adddup2: "bii:i",
  posix_spawn_file_actions_destroy: "b:i",
  posix_spawn_file_actions_init: "b:i",
  posix_spawnattr_init: "b:i",
  posix_spawnattr_setflags: "bi:i",
  posix_spawnp: "bbbbbb:i",
  prctl: "illll:i",
  pread: "ibll:i",
  pthread_mutex_consistent: "l:i",
  pthread_mutex_trylock: "l:i",
  pthread_mutex_unlock: "l:i",
  pwrite: "ibll:i",
  read: "ibl:i",
  readlinkat: "ibbl:i",
  recvmsg: "ibi:i",
  removexattr: "bb:i",
  renameat2: "ibibi:i",
  sendmsg: "ibi:i",
  setfsgid: "i:i",
  setfsuid: "i:i",
  setxattr: "bbbli:i",
  signal: "il:l",
  socket: "iii:i",
  socketpair: "iiib:i",
  statx: "ibiib:i",
  strerror: "i:l",
  strncpy: "bll:l",
  symlinkat: "bib:i",
  syscall: "lllllll:l",
  sysconf: "i:l",
  syslog: "ibb:i",
  tcgetattr: "ib:i",
  tcsetattr: "iib:i",
  umask: "i:i",
  umount2: "bi:i",
  unlinkat: "ibi:i",
  unshare: "i:i",
  utimensat: "ibbi:i",
  waitid: "iibi:i",
  waitpid: "ibi:i",
  write: "ibl:i",
} as const;

type Name = keyof typeof SIGNATURES;

const TYPES: Record<string, CType> = { i: "i32", l: "i64", b: "buffer" };

function signatureOf(name: Name): Signature {
  const [parameters, result] = SIGNATURES[name].split(":") as [string, string];
  return { parameters: [...parameters].map((letter) => TYPES[letter]!), result: result === "i" ? "i32" : "i64" };
}

function bind(name: Name): CFunction {
  if (!runtime.isLinux || !["x64", "arm64"].includes(runtime.arch)) {
    throw new SystemError("ENOSYS", "Cannot use shared memory here: mmapfs needs Linux with glibc, on x86-64 or arm64");
  }
  const isSeparate = name.startsWith("pthread_") && hasOldGlibc();
  return runtime.bind(
    isSeparate ? "libpthread.so.0" : STARTUP.includes(name) ? "libc.so.6" : usualLibrary(),
    name,
    signatureOf(name),
  );
}

/** What it takes to choose the library. */
const STARTUP: readonly Name[] = ["getenv", "strncpy"];
let chosenLibrary: string | undefined;

/**
 * A function that is looked up in libc bypasses LD_PRELOAD. Under the preload driver of `mmapfs run`, only the preload
 * library knows where /dev/shm is and which rules hold. A lookup in that one goes on to libc for the other functions.
 */
function usualLibrary(): string {
  const preloaded = () => getenv("LD_PRELOAD")?.split(/[: ]/).find((path) => path.includes("/libmmapfs"));
  return chosenLibrary ??= (getenv("MMAPFS_RUN") && preloaded()) || "libc.so.6";
}

/** libc's functions. Each is bound at its first call, so importing this loads nothing. */
export const libc = Object.fromEntries((Object.keys(SIGNATURES) as Name[]).map((name) => [
  name,
  (...args: CArgument[]): number => (libc[name] = bind(name))(...args),
])) as Record<Name, CFunction>;

/** Calls libc on another thread, for a call that may wait on this one. */
export function callAsync(name: Name, ...args: CArgument[]): Promise<number> {
  return runtime.callAsync(name, signatureOf(name), args);
}

/** The same, on a runtime that can do so without keeping the process alive. */
export function callInBackground(name: Name, ...args: CArgument[]): Promise<number> {
  return runtime.callInBackground!(name, signatureOf(name), args);
}

function stringAt(address: number): string {
  const text = new Uint8Array(4096);
  libc.strncpy(text, address, text.length - 1);
  return decodeC(text);
}

/** An environment variable, for which Deno then needs no permission of its own. */
export function getenv(name: string): string | undefined {
  const address = libc.getenv(cString(name));
  return address === 0 ? undefined : stringAt(address);
}

/** Such as `2.36`. */
export const glibcVersion = (): string => stringAt(libc.gnu_get_libc_version());

/** Before 2.34, when libpthread moved into libc, and shm_open stopped looking for a tmpfs. */
export function hasOldGlibc(): boolean {
  const [major = 0, minor = 0] = glibcVersion().split(".").map(Number);
  return major <= 2 && minor < 34;
}

const descriptions = new Map<number, string>();

export function errorOf(errno: number): SystemError {
  if (!descriptions.has(errno)) descriptions.set(errno, stringAt(libc.strerror(errno)));
  return new SystemError(errnoName(errno), descriptions.get(errno)!.replace(/^./, (first) => first.toLowerCase()));
}

/** Passes a result on, or throws errno if it is -1. */
export function check(result: number): number {
  if (result === -1) throw errorOf(runtime.errno());
  return result;
}

/** System calls that older glibc has no function for. */
export const SYSCALL = {
  futex: runtime.arch === "arm64" ? 98 : 202,
  get_robust_list: runtime.arch === "arm64" ? 100 : 274,
  gettid: runtime.arch === "arm64" ? 178 : 186,
  mmap: runtime.arch === "arm64" ? 222 : 9,
  mknodat: runtime.arch === "arm64" ? 33 : 259,
  io_uring_setup: 425,
  io_uring_enter: 426,
  io_uring_register: 427,
  open_tree: 428,
  fsopen: 430,
  fsconfig: 431,
  fsmount: 432,
  fspick: 433,
  pidfd_open: 434,
  futex_waitv: 449,
} as const;

/** A raw system call. Buffers are passed by address. */
export function syscall(number: number, ...args: (number | Uint8Array)[]): number {
  const [a = 0, b = 0, c = 0, d = 0, e = 0, f = 0] = args.map((x) => typeof x === "number" ? x : runtime.addressOf(x));
  return libc.syscall(number, a, b, c, d, e, f);
}

/** A zeroed C struct whose address stays put. */
export function struct(size: number): { bytes: Uint8Array; view: DataView } {
  const buffer = new ArrayBuffer(size);
  return { bytes: new Uint8Array(buffer), view: new DataView(buffer) };
}

/** Reads a little-endian 64-bit integer. It is exact up to 2^53. */
export function getInt64(view: DataView, at: number): number {
  return view.getInt32(at + 4, true) * 2 ** 32 + view.getUint32(at, true);
}

export function setInt64(view: DataView, at: number, value: number): void {
  view.setUint32(at, value, true);
  view.setInt32(at + 4, Math.floor(value / 2 ** 32), true);
}
