/*
 * The calls that take a path. Where `run` could mount nothing, a path in /dev/shm is sent to its directory. A check
 * records such a path. One definition serves all the calls, and a table says which arguments are paths.
 */
#include "../state/state.h"

/* For the argument with this index: it is a path; it is one that follows its directory's descriptor; it is a link's
 * target. */
#define PATH(index) (1 << (index))
#define PATH_AT(index) (PATH(index) | 1 << (8 + (index)))
#define TARGET (PATH(0) | NEVER_RELATIVE)

enum {
  NEVER_RELATIVE = 1 << 16,
  /* The next argument is open's flags, fopen's mode or a size. */
  OPENS = 1 << 17,
  OPENS_STREAM = 1 << 18,
  TRUNCATES = 1 << 19,
  CREATES = 1 << 20,
  /* The call fills in the end of the path, and perhaps returns it. */
  TEMPLATE = 1 << 21,
};

/* clang-format off */
#define WITH_64(X, name, how) X(name, how) X(name##64, how)
#define EACH_PATH_CALL(X) \
  WITH_64(X, open, PATH(0) | OPENS) X(__open_2, PATH(0) | OPENS) X(__open64_2, PATH(0) | OPENS) \
  WITH_64(X, openat, PATH_AT(1) | OPENS) X(__openat_2, PATH_AT(1) | OPENS) X(__openat64_2, PATH_AT(1) | OPENS) \
  WITH_64(X, creat, PATH(0) | CREATES) WITH_64(X, truncate, PATH(0) | TRUNCATES) \
  WITH_64(X, fopen, PATH(0) | OPENS_STREAM) WITH_64(X, freopen, PATH(0) | OPENS_STREAM) \
  WITH_64(X, __xstat, PATH(1)) WITH_64(X, __lxstat, PATH(1)) WITH_64(X, __fxstatat, PATH_AT(2)) \
  X(__xmknod, PATH(1)) X(__xmknodat, PATH_AT(2)) X(statx, PATH_AT(1)) \
  WITH_64(X, statfs, PATH(0)) WITH_64(X, statvfs, PATH(0)) X(pathconf, PATH(0)) X(ftok, PATH(0)) \
  X(access, PATH(0)) X(eaccess, PATH(0)) X(euidaccess, PATH(0)) X(faccessat, PATH_AT(1)) \
  X(mkdir, PATH(0)) X(mkdirat, PATH_AT(1)) X(mkfifo, PATH(0)) X(mkfifoat, PATH_AT(1)) \
  X(unlink, PATH(0)) X(unlinkat, PATH_AT(1)) X(rmdir, PATH(0)) X(remove, PATH(0)) \
  X(rename, PATH(0) | PATH(1)) X(renameat, PATH_AT(1) | PATH_AT(3)) X(renameat2, PATH_AT(1) | PATH_AT(3)) \
  X(link, PATH(0) | PATH(1)) X(linkat, PATH_AT(1) | PATH_AT(3)) \
  X(symlink, TARGET | PATH(1)) X(symlinkat, TARGET | PATH_AT(2)) \
  X(chmod, PATH(0)) X(lchmod, PATH(0)) X(fchmodat, PATH_AT(1)) \
  X(chown, PATH(0)) X(lchown, PATH(0)) X(fchownat, PATH_AT(1)) \
  X(utime, PATH(0)) X(utimes, PATH(0)) X(lutimes, PATH(0)) X(futimesat, PATH_AT(1)) X(utimensat, PATH_AT(1)) \
  X(getxattr, PATH(0)) X(lgetxattr, PATH(0)) X(setxattr, PATH(0)) X(lsetxattr, PATH(0)) \
  X(listxattr, PATH(0)) X(llistxattr, PATH(0)) X(removexattr, PATH(0)) X(lremovexattr, PATH(0)) \
  X(chdir, PATH(0)) X(chroot, PATH(0)) X(opendir, PATH(0)) \
  WITH_64(X, scandir, PATH(0)) WITH_64(X, scandirat, PATH_AT(1)) \
  WITH_64(X, mkstemp, PATH(0) | TEMPLATE) WITH_64(X, mkstemps, PATH(0) | TEMPLATE) X(mktemp, PATH(0) | TEMPLATE) \
  WITH_64(X, mkostemp, PATH(0) | TEMPLATE) WITH_64(X, mkostemps, PATH(0) | TEMPLATE) X(mkdtemp, PATH(0) | TEMPLATE) \
  X(execveat, PATH_AT(1)) X(tempnam, PATH(0)) X(setmntent, PATH(0)) X(inotify_add_watch, PATH(1)) X(fanotify_mark, PATH_AT(4)) \
  X(name_to_handle_at, PATH_AT(1)) X(mount, TARGET | PATH(1)) X(umount, PATH(0)) X(umount2, PATH(0)) \
  X(posix_spawn_file_actions_addopen, PATH(2)) X(posix_spawn_file_actions_addchdir_np, PATH(1)) \
  EACH_SINCE_2_33(X)

/* Before that these were linked into each program, and called __xstat and its relatives. */
#if __GLIBC_PREREQ(2, 33)
#define EACH_SINCE_2_33(X) \
  WITH_64(X, stat, PATH(0)) WITH_64(X, lstat, PATH(0)) WITH_64(X, fstatat, PATH_AT(1)) \
  X(mknod, PATH(0)) X(mknodat, PATH_AT(1))
#else
#define EACH_SINCE_2_33(X)
#endif
/* clang-format on */

#define NUMBER_PATH_CALL(name, how) CALL_##name,
#define LIST_PATH_CALL(name, how) {#name, how, NULL},
enum { EACH_PATH_CALL(NUMBER_PATH_CALL) PATH_CALLS };
static struct path_call {
  const char *name;
  int how;
  void *_Atomic next;
} path_calls[] = {EACH_PATH_CALL(LIST_PATH_CALL)};
DECLARE_NEXT(syscall)
static _Atomic bool has_searched;

__attribute__((constructor)) static void find_each_next(void) {
  FIND_NEXT(syscall)
  for (int i = 0; i < PATH_CALLS; i++) path_calls[i].next = find_next(path_calls[i].name);
  has_searched = true;
}

/* Has the rules judge the change of size that the call makes. ENOTTY if it makes none, or is to make it itself. */
static long resize_first(int how, int at, const char *path, long *next_argument) {
  if (how & TRUNCATES) return resize_by_path(at, path, 0, *next_argument);
  int flags = how & OPENS ? *next_argument : how & CREATES ? O_TRUNC : 0;
  const char *mode = (const char *)*next_argument;
  if (how & OPENS_STREAM && mode != NULL && *mode == 'w' && strchr(mode, 'x') == NULL) flags = O_TRUNC;
  if (!(flags & O_TRUNC) || flags & (O_EXCL | O_PATH) || !board_has(BOARD_JUDGES_RESIZES)) return -ENOTTY;
  long result = resize_by_path(at, path, flags, 0);
  if (result >= 0 && how & OPENS) *next_argument &= ~O_TRUNC;
  return result < 0 ? result : -ENOTTY;
}

static int directory_of(int how, const long args[6], int index) {
  return (how & PATH_AT(index)) == PATH_AT(index) ? args[index - 1]
         : index == 0 && how & NEVER_RELATIVE     ? -1
                                                  : AT_FDCWD;
}

/* With no function, `number` is that of a system call. */
__attribute__((noinline)) static long call_on_paths(any_function *function, long number, int how, long args[6]) {
  char *template = (char *)args[0];
  for (int i = 0; how & 0xff >> i << i; i++) {
    if (!(how & PATH(i))) continue;
    int at = directory_of(how, args, i);
    const char *path = REDIRECTED(at, (const char *)args[i]);
    args[i] = (long)path;
    long result = how & (OPENS | OPENS_STREAM | TRUNCATES | CREATES) && path != NULL
                      ? resize_first(how, at, path, &args[i + 1])
                      : -ENOTTY;
    if (result == -ENOTTY) continue;
    result = finish(result, errno);
    return how & OPENS_STREAM ? 0 : result;
  }
  if (function == NULL) return finish(call_kernel(number, args[0], args[1], args[2], args[3], args[4], args[5]), errno);
  long result = function(args[0], args[1], args[2], args[3], args[4], args[5]);
  if (!(how & TEMPLATE) || (char *)args[0] == template) return result;
  const char *filled = below(shm_directory, (char *)args[0]);
  if (filled == NULL) *template = '\0';
  else copy_text(template + strlen(template) - strlen(filled), filled);
  return result == args[0] ? (long)template : result;
}

/* For a check: the argument that leads into /dev/shm, or NULL. */
static const char *path_in_dev_shm(int how, const long args[6]) {
  for (int i = how & NEVER_RELATIVE ? 1 : 0; how & 0xff >> i << i; i++) {
    if (how & PATH(i) && below_dev_shm(directory_of(how, args, i), (const char *)args[i]) != NULL)
      return (const char *)args[i];
  }
  return NULL;
}

static long call_and_record(any_function *function, long number, const char *name, int how, long args[6],
                            const void *site) {
  const char *path = call_log != NULL ? path_in_dev_shm(how, args) : NULL;
  if (path == NULL) return call_on_paths(function, number, how, args);
  /* The calls have many ways to say that they failed, and all of them set errno. */
  int saved = errno;
  errno = 0;
  long result = call_on_paths(function, number, how, args);
  /* With its length, a question about the directory has another shape than the use of a file. */
  record_call(&(struct question){.op = OP_OTHER, .length = strlen(path)}, name, path, -errno, site);
  if (errno == 0) errno = saved;
  return result;
}

__attribute__((noinline)) static long pass_on(long a, long b, long c, long d, long e, long f,
                                              const struct path_call *call, const void *site) {
  any_function *function = call->next != NULL || has_searched ? call->next : find_next(call->name);
  int how = call->how;
  if (function == NULL) return finish(-ENOSYS, 0);
  be_ready();
  bool has_work = setup.watches_paths || how & TRUNCATES;
  return has_work ? call_and_record(function, 0, call->name, how, (long[]){a, b, c, d, e, f}, site)
                  : function(a, b, c, d, e, f);
}

#define DEFINE_PATH_CALL(name, how)                                                                                    \
  EXPORT any_function replaced_##name __asm__(#name);                                                                  \
  long replaced_##name(long a, long b, long c, long d, long e, long f) {                                               \
    return pass_on(a, b, c, d, e, f, &path_calls[CALL_##name], __builtin_return_address(0));                           \
  }
EACH_PATH_CALL(DEFINE_PATH_CALL)

/* The system calls that libraries make through `syscall`, since libc lacked them for long. libuv's stat is one. */
static int paths_of(long number) {
  enum { OPENAT2 = 437, FACCESSAT2 = 439, FCHMODAT2 = 452 };
  switch (number) {
  case SYS_openat: return PATH_AT(1) | OPENS;
  case SYS_statx:
  case SYS_newfstatat:
  case SYS_utimensat:
  case SYS_execveat:
  case OPENAT2:
  case FACCESSAT2:
  case FCHMODAT2: return PATH_AT(1);
  case SYS_renameat2: return PATH_AT(1) | PATH_AT(3);
  case SYS_inotify_add_watch: return PATH(1);
  default: return 0;
  }
}

__attribute__((noinline)) static long make_system_call(long number, long a, long b, long c, long d, long e, long f) {
  if (setup.watches_paths && paths_of(number) != 0) {
    const char *name = number == SYS_statx ? "statx" : "syscall";
    return call_and_record(NULL, number, name, paths_of(number), (long[]){a, b, c, d, e, f},
                           __builtin_return_address(0));
  }
  long result = call_kernel(number, a, b, c, d, e, f);
  return result < 0 && result > -4096 ? finish(result, 0) : result;
}

/* Any other number goes on by a tail call, so that the caller's stack is as it expects. */
EXPORT long replaced_syscall(long number, long a, long b, long c, long d, long e, long f) __asm__("syscall");
long replaced_syscall(long number, long a, long b, long c, long d, long e, long f) {
  __typeof__(&replaced_syscall) next = next_syscall;
  if (next == NULL || (setup.watches_paths && paths_of(number) != 0)) next = make_system_call;
  return next(number, a, b, c, d, e, f);
}
