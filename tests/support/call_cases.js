/**
 * Calls of each function that the preload library replaces, for programs/every_call.c.
 *
 * A signature is the kind of result, and then the arguments. An argument is a number, one of the kinds that the program
 * makes, or a word in capitals, which stands for several of those. The first of each is the ordinary one. A function is
 * called with those, also in a thread that is being cancelled, and then with each odd one in turn.
 */

/** What differs between machines: numbers of system calls, that of `struct stat`'s layout, and versions of functions. */
const MACHINES = {
  x64: {
    calls: { getpid: 39, openat: 257, statx: 332, truncate: 76, ftruncate: 77, fallocate: 285, mlockall: 151 },
    statLayout: 1,
    withFirst: (name, latest) => [`${name}@GLIBC_2.2.5`, `${name}@GLIBC_${latest}`],
  },
  arm64: {
    calls: { getpid: 172, openat: 56, statx: 291, truncate: 45, ftruncate: 46, fallocate: 47, mlockall: 230 },
    statLayout: 0,
    withFirst: (name, latest) => latest === "2.27" ? [`${name}@GLIBC_2.17`, `${name}@GLIBC_2.27`] : [name],
  },
};

const text = (...values) => values.map((value) => `text:${value}`);
/** In /dev/shm, and then elsewhere. */
const both = (kind, name) => [`${kind}:/dev/shm/t/${name}`, `${kind}:t/${name}`];
const BAD = [0, 8, "unreadable"];
const ODD_PATHS = [
  ...text("/dev/shm/t/none/none", "/dev/shm/t/file/", "//dev/./shm//t/link", "", `/dev/shm/${"n".repeat(5000)}`),
  ...BAD,
];

const CHOICES = {
  FILE: [...both("text", "file"), "text:/dev/shm/t/dir", ...ODD_PATHS],
  DIRECTORY: [...both("text", "dir"), "text:/dev/shm/t/file", ...ODD_PATHS],
  TREE: [...text("/dev/shm/t", "t", "/dev/shm/t/"), ...ODD_PATHS],
  LINK: [...both("text", "link"), "text:/dev/shm/t/file", ...ODD_PATHS],
  PROGRAM: [...both("text", "program"), "text:t/script", "text:true", "text:no-such-program", ...ODD_PATHS],
  NEW: ["text:/dev/shm/t/new", "text:/dev/shm/t/file", "text:/dev/shm/t/none/new", "text:", ...BAD],
  /** The second path of a call whose first is FILE. Another filesystem would be EXDEV only on some drivers. */
  OLD: ["text:/dev/shm/t/file", "text:/dev/shm/t/none", ...BAD],
  TEMPLATE: [...both("template", "random-XXXXXX"), "template:/dev/shm/t/random", "template:/dev/shm/none/XXXXXX"],
  NAME: text("/object", "/new", "object", "//object", "/", "", "/a/b", "/t", `/${"n".repeat(300)}`),
  SEMAPHORE_NAME: text("/new", "new", "/", "", "/a/b", `/${"n".repeat(300)}`),
  AT: [-100, -1, "r:t/dir"],
  FD: [...both("rw", "file"), "r:/dev/shm/t/file", "append:/dev/shm/t/file", "r:/dev/shm/t/dir", "pipe", -1, 60],
  TARGET: ["pipe", "rw:t/file", "append:t/file", -1],
  /** O_RDWR, and with O_TRUNC, O_CREAT and O_EXCL. */
  FLAGS: [2, 0, 0o1002, 0o1102, 0o302],
  MODE: text("r", "w", "a+", "wx", "?"),
  SIZE: [20000, 0, 10, -1],
  OFFSET: [0, 4096, 1, -4096, 1 << 20],
  COUNT: [3, 0],
  ROOM: [4096, 0, 3, 14],
  BYTES: ["zeroes", 8],
  OUT: ["out", 8],
  MEMORY: ["mapping:/dev/shm/t/file", "memory", 0, 1],
  LENGTH: [4096, 0, 1, -1],
  PROTECTION: [3, 0, 1, -1],
  ARGV: ["list:program"],
  ENVIRONMENT: ["list:A=b", 0],
  ADDRESS: [...both("address", "new"), "address:/dev/shm/t/file", `address:/dev/shm/t/${"n".repeat(80)}`, 0, 8],
  DESTINATION: [...both("destination", "new"), "address:/dev/shm/t/none", 8],
  RECEIVER: [...both("receiver", "new"), -1],
  LISTENER: [...both("listener", "new"), -1],
  ADDRESS_LENGTH: [110, 0, 2, 200],
  ADDRESS_ROOM: ["number:110", "number:24", "number:5", "number:0", "number:-1", 8],
};

const large = (...names) => names.flatMap((name) => [name, `${name}64`]);

/** The functions, and then their signatures. */
const signaturesFor = ({ calls, statLayout, withFirst }) => [
  [large("mmap"), "pointer 0 LENGTH PROTECTION 1|2|0|0x22|0x11 FD OFFSET"],
  [["munmap"], "int MEMORY LENGTH"],
  [["mprotect"], "int MEMORY LENGTH PROTECTION"],
  [["pkey_mprotect"], "int MEMORY LENGTH PROTECTION -1|0|99"],
  [["msync"], "int MEMORY LENGTH 4|1|5"],
  [["mremap"], "pointer MEMORY 8192|0 16384|4096|0 1|8"],
  [["mincore"], "int memory|1 LENGTH OUT"],
  [["mlockall"], "int 2|1|0|64"],
  [["getpagesize"], "int"],
  [["getauxval"], "long 6|999"],
  [["sysconf"], "long 30|85|-1"],
  [["valloc", "pvalloc"], "pointer 1|0|-1"],
  [["shmget"], "id 0|12345 1|0 0600"],
  [["shmat"], "pointer segment|-1 0|1 0"],
  [["shmdt"], "int attached|0|memory"],
  [["memfd_create"], "int text:a|8 0|999"],

  [["shm_open"], "int NAME 2|0102|0302|01002|01 0600"],
  [["shm_unlink"], "int NAME"],
  [["sem_open"], "pointer SEMAPHORE_NAME 0100|0|0300 0600 1|-1"],
  [["sem_close"], "int semaphore|zeroes"],
  [["sem_unlink"], "int SEMAPHORE_NAME"],
  [["sem_init"], "int zeroes 0|1 1|-1"],
  [["sem_destroy"], "int zeroes"],
  [["sem_getvalue"], "int semaphore number:0"],
  [["sem_timedwait"], "int semaphore|zeroes zeroes"],
  [["sem_clockwait"], "int semaphore|zeroes 1|99 zeroes"],
  [["pthread_mutex_timedlock", "pthread_rwlock_timedrdlock", "pthread_rwlock_timedwrlock"], "int zeroes zeroes"],
  [["pthread_mutex_clocklock"], "int zeroes 1|99 zeroes"],
  [["pthread_mutexattr_setrobust", "pthread_condattr_setclock", "pthread_condattr_setpshared"], "int number:0 1|99"],
  [["pthread_barrier_init"], "int zeroes 0 1|0"],
  [["pthread_spin_init"], "int number:7 0|1"],
  [["mq_open"], "int text:/none|text:none 0"],

  [["close", "dup", "fsync", "fdatasync"], "int FD"],
  [["fclose"], "int stream:/dev/shm/t/file|stream:t/file"],
  [["close_range"], "int 10|70 60 0|4|99"],
  [["closefrom"], "void 10"],
  [["dup2"], "int FD 50|-1"],
  [["dup3"], "int FD 50|-1 0|1"],
  [large("fcntl"), "int FD 0|1|1030|999 40|-1"],
  [large("fcntl"), "int FD 6|5|7 zeroes|8"],
  [["flock"], "int FD 2|99"],
  [large("lockf"), "int FD 1|99 0"],
  [large("lseek"), "long rw:/dev/shm/t/file|pipe|-1 OFFSET 0|2|3|4|99"],
  [["fchmod"], "int FD 0600"],
  [["fchown"], "int FD 1 1"],
  [large("ftruncate"), "int FD SIZE"],
  [large("fallocate"), "int FD 0|1|3|0x4000 OFFSET SIZE"],
  [large("posix_fallocate"), "int FD OFFSET SIZE"],
  [["read", "write"], "long FD BYTES COUNT"],
  [large("pread", "pwrite"), "long FD BYTES COUNT OFFSET"],
  [["__read_chk"], "long FD BYTES COUNT 3"],
  [["__pread_chk", "__pread64_chk"], "long FD BYTES COUNT OFFSET 3"],
  [["readv", "writev"], "long FD vector|8 1|0|-1"],
  [large("preadv", "pwritev"), "long FD vector|8 1|0|-1 OFFSET"],
  [["preadv2", "preadv64v2", "pwritev2", "pwritev64v2"], "long FD vector|8 1|0 OFFSET 0|0x4000000"],
  [large("sendfile"), "long TARGET FD number:7999|0|number:-1|8 COUNT"],
  /** A source on another filesystem would be EXDEV only on some drivers. */
  [
    ["copy_file_range"],
    "long r:/dev/shm/t/file|r:/dev/shm/t/dir|pipe|-1 number:7999|0|8 rw:/dev/shm/t/script|-1 0 COUNT 0|1",
  ],
  /** FIONREAD and FICLONE. */
  [["ioctl"], "int FD 0x541b number:0|8", "int rw:/dev/shm/t/file 0x40049409 r:/dev/shm/t/script|-1"],
  [["fdopen"], "pointer FD MODE"],
  [["splice"], "long FD number:7999|0|number:-1|8 TARGET 0 COUNT 0|99"],

  [large("open"), "int FILE FLAGS 0600", "int FILE 01002 0600", "int NEW 0102 0600"],
  [large("openat"), "int AT FILE FLAGS 0600"],
  [["__open_2", "__open64_2", "__open", "__open64"], "int FILE 2|01002"],
  [["__openat_2", "__openat64_2"], "int AT FILE 2|01002"],
  [large("creat"), "int FILE 0600"],
  [large("truncate"), "int FILE SIZE"],
  [large("fopen"), "pointer FILE MODE"],
  [large("freopen"), "pointer FILE MODE stream:t/script"],
  [
    ["syscall"],
    `long ${calls.openat} AT FILE FLAGS 0600`,
    `long ${calls.statx} AT FILE 0 0 BYTES`,
    `long ${calls.truncate} FILE SIZE`,
    `long ${calls.ftruncate} FD SIZE`,
    `long ${calls.fallocate} FD 0|1 OFFSET SIZE`,
    `long ${calls.mlockall} 2|0`,
    `id ${calls.getpid}|9999`,
  ],
  [large("stat", "lstat", "statfs", "statvfs"), "int FILE zeroes"],
  [large("fstatat"), "int AT FILE BYTES 0|0x100|1"],
  [large("__xstat", "__lxstat"), `int ${statLayout} FILE zeroes`],
  [large("__fxstatat"), `int ${statLayout} AT FILE zeroes 0`],
  [["statx"], "int AT FILE 0 0x7ff BYTES"],
  [["pathconf"], "long FILE 3"],
  [["ftok"], "id FILE 1"],
  [["access", "eaccess", "euidaccess"], "int FILE 0|1"],
  [["faccessat"], "int AT FILE 4 0|0x200"],
  [["mkdir", "mkfifo"], "int NEW 0700"],
  [["mkdirat", "mkfifoat"], "int AT NEW 0700"],
  [["mknod"], "int NEW 010600 0"],
  [["mknodat"], "int AT NEW 010600 0"],
  [["__xmknod"], "int 0 NEW 010600 zeroes"],
  [["__xmknodat"], "int 0 AT NEW 010600 zeroes"],
  [["unlink", "remove"], "int FILE"],
  [["unlinkat"], "int AT FILE 0|0x200"],
  [["rmdir", "chdir", "chroot"], "int DIRECTORY"],
  [["rename", "link"], "int OLD NEW"],
  [["renameat"], "int AT OLD AT NEW"],
  [["renameat2", "linkat"], "int AT OLD AT NEW 0"],
  [["symlink"], "int OLD NEW"],
  [["symlinkat"], "int OLD AT NEW"],
  [["chmod", "lchmod"], "int FILE 0600"],
  [["fchmodat"], "int AT FILE 0600 0"],
  [["chown", "lchown"], "int FILE 1 1"],
  [["fchownat"], "int AT FILE 1 1 0"],
  [["utime", "utimes", "lutimes"], "int FILE 0"],
  [["futimesat", "utimensat"], "int AT FILE 0 0"],
  [["getxattr", "lgetxattr"], "long FILE text:user.a zeroes 9"],
  [["setxattr", "lsetxattr"], "int FILE text:user.a text:b 1 0"],
  [["listxattr", "llistxattr"], "long FILE zeroes 99"],
  [["removexattr", "lremovexattr"], "int FILE text:user.a"],
  [["opendir"], "pointer DIRECTORY"],
  [large("scandir"), "int DIRECTORY zeroes 0 0"],
  [large("scandirat"), "int AT DIRECTORY zeroes 0 0"],
  [large("mkstemp"), "int TEMPLATE"],
  [large("mkstemps", "mkostemp"), "int TEMPLATE 0"],
  [large("mkostemps"), "int TEMPLATE 0 0"],
  [["mktemp", "mkdtemp"], "pointer TEMPLATE"],
  [["tempnam"], "pointer DIRECTORY 0"],
  [["setmntent"], "pointer FILE text:r|text:w"],
  [["inotify_add_watch"], "int watches FILE 2"],
  [["fanotify_mark"], "int -1 1 2 AT FILE"],
  [["name_to_handle_at"], "int AT FILE zeroes zeroes 0"],
  [["mount"], "int text:none DIRECTORY text:no-such-type 0 0"],
  [["umount", "umount2"], "int DIRECTORY 0"],
  [["posix_spawn_file_actions_addopen"], "int actions 3|-1 FILE 0 0"],
  [["posix_spawn_file_actions_addchdir_np"], "int actions DIRECTORY"],

  [["getcwd"], "text out|0|8 ROOM"],
  [["__getcwd_chk"], "text out ROOM 4096"],
  [["get_current_dir_name"], "text"],
  [withFirst("realpath", "2.3"), "text LINK out|0"],
  [["__realpath_chk"], "text LINK out 4096"],
  [["canonicalize_file_name"], "text LINK"],
  [["readlink"], "long LINK OUT ROOM"],
  [["readlinkat"], "long AT LINK OUT ROOM"],
  [["__readlink_chk"], "long LINK out ROOM 4096"],
  [["__readlinkat_chk"], "long AT LINK out ROOM 4096"],
  [
    large("glob").flatMap((name) => withFirst(name, "2.27")),
    "int text:/dev/shm/t/*|text:t/*|text:/dev/shm/none*|0 0|2|16 0 matches",
  ],
  [large("ftw"), "int TREE visit 4"],
  /** FTW_PHYS, with and without FTW_ACTIONRETVAL. */
  [large("nftw").flatMap((name) => withFirst(name, "2.3.3")), "int text:/dev/shm/t/dir|text:t/dir visit 4 1|-1"],
  [large("nftw").map((name) => withFirst(name, "2.3.3").at(-1)), "int TREE visit-and-skip 4 17"],
  [["fts_open", "fts64_open"], "pointer list:/dev/shm/t|list:t|list: 16|0x9999 0"],
  [["dlopen"], "pointer text:libc.so.6|text:/dev/shm/t/file|text:none|0 2"],

  [["bind"], "int socket|-1 ADDRESS ADDRESS_LENGTH"],
  [["connect"], "int socket|-1 DESTINATION ADDRESS_LENGTH"],
  [["sendto"], "long socket|-1 BYTES 1 0 DESTINATION ADDRESS_LENGTH"],
  [["sendmsg"], "long socket|-1 message-to:/dev/shm/t/new|message-to:t/new|8 0"],
  [["getsockname"], "int RECEIVER out ADDRESS_ROOM"],
  [["getpeername"], "int connection:/dev/shm/t/new|connection:t/new|socket out ADDRESS_ROOM"],
  [["accept", "accept4"], "int LISTENER out|0 ADDRESS_ROOM 0"],
  [["recvfrom"], "long RECEIVER BYTES 1 0 out|0 ADDRESS_ROOM"],
  [["recvmsg"], "long RECEIVER message:|8 0"],

  [["execv", "execvp"], "int PROGRAM ARGV"],
  [["execve", "execvpe"], "int PROGRAM ARGV ENVIRONMENT", "int text:true ARGV ENVIRONMENT"],
  [["execl", "execlp"], "int PROGRAM text:program 0"],
  [["execle"], "int PROGRAM text:program 0 ENVIRONMENT"],
  [["execveat"], "int AT PROGRAM ARGV ENVIRONMENT 0"],
  [["fexecve"], "int r:/bin/true|r:t/file|-1 ARGV ENVIRONMENT"],
  [["posix_spawn", "posix_spawnp"].flatMap((name) => withFirst(name, "2.15")), "int pid PROGRAM 0 0 ARGV ENVIRONMENT"],
  [["system"], "int text:true|text:false|0"],
  [["popen"], "pointer text:true text:r|text:?"],
];

function casesOf(name, signature) {
  const [result, ...parameters] = signature.split(" ");
  const choices = parameters.map((word) => CHOICES[word] ?? word.split("|"));
  const ordinary = choices.map(([first]) => first);
  const odd = choices.flatMap(([, ...others], index) => others.map((other) => ordinary.with(index, other)));
  // Whether glibc's choice of a random name can be cancelled is itself a matter of chance.
  const cancelled = /TEMPLATE/.test(signature) || name === "tempnam" ? [] : [["cancelled", ordinary]];
  return [...cancelled, ...[ordinary, ...odd].map((args) => ["plain", args])].map(([how, args]) => ({
    function: name.split("@")[0],
    isCancelled: how === "cancelled",
    isOrdinary: how === "plain" && args === ordinary,
    line: [how, result, name, ...args].join("\t"),
  }));
}

export const callCasesFor = (arch) =>
  signaturesFor(MACHINES[arch]).flatMap(([names, ...signatures]) =>
    names.flatMap((name) => signatures.flatMap((signature) => casesOf(name, signature)))
  );

/** What a program can see of a call, without what may differ. */
export function comparable(mode, it, seen) {
  // glibc's sem_open leaves any errno after a success.
  if (it.function === "sem_open") return seen.replace(/^pointer; errno \d+/, "pointer");
  // Its posix_spawnp leaves that of the last place where the program was not.
  if (it.function === "posix_spawnp") return seen.replace(/; errno \d+/, "");
  // docs/containers.md lists that a rule on sizes opens an object that is truncated by its path.
  const line = it.line.replace(`syscall\t${MACHINES[process.arch].calls.truncate}\t`, "truncate\t");
  const truncates = /truncate(64)?\t|creat|\t(514|578|01002|text:w)(\t|$)/.test(line) && /text:\/+dev/.test(line);
  if (mode !== "tmpfs-rules" || !truncates) return seen;
  return it.isCancelled ? seen.split(";")[0] : seen.replace(/; events[^;]*/, "");
}
