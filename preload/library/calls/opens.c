/* The calls that open a path, and so can empty an object. */
#define SEES_PATHS
#include "../state/path_call.h"

#include <pthread.h>
#include <stdio.h>

/* clang-format off */
#define EACH_PATH_CALL(X) \
  WITH_64(X, open, PATH(0) | OPENS) X(__open_2, PATH(0) | OPENS) X(__open64_2, PATH(0) | OPENS) \
  WITH_64(X, openat, PATH_AT(1) | OPENS) X(__openat_2, PATH_AT(1) | OPENS) X(__openat64_2, PATH_AT(1) | OPENS) \
  WITH_64(X, creat, PATH(0) | CREATES) \
  WITH_64(X, __open, PATH(0) | OPENS) X(setmntent, PATH(0) | OPENS_STREAM)
/* clang-format on */
DEFINE_PATH_CALLS(EACH_PATH_CALL)

/* A stream reads and writes past this library, so it cannot be had on a window. */
static FILE *open_stream(const char *path, const char *mode, struct path_call *call, const void *site) {
  FILE *stream = (FILE *)pass_path_call((long)path, (long)mode, 0, 0, 0, 0, call, site);
  if (stream == NULL || !is_window(fileno(stream))) return stream;
  fclose(stream);
  errno = ENOTSUP;
  return NULL;
}

/* Whenever freopen fails, it closes the stream. */
static FILE *fail_to_reopen(int error, const char *mode, FILE *stream, struct path_call *call, const void *site) {
  pass_path_call((long)"", (long)mode, (long)stream, 0, 0, 0, call, site);
  errno = error;
  return NULL;
}

/* Without a path it opens the stream's own file again. */
static FILE *reopen_stream(const char *path, const char *mode, FILE *stream, struct path_call *call, const void *site) {
  int saved = errno;
  be_ready();
  if (may_judge_sizes()) {
    char own[LINK_SIZE];
    const char *real = path != NULL ? REDIRECTED(AT_FDCWD, path) : link_to_descriptor(fileno(stream), own);
    long refusal = truncate_before_open(AT_FDCWD, real, flags_of_stream(mode));
    if (refusal < 0) return fail_to_reopen(-refusal, mode, stream, call, site);
  }
  errno = saved;
  if (pass_path_call((long)path, (long)mode, (long)stream, 0, 0, 0, call, site) == 0) return NULL;
  return is_window(fileno(stream)) ? fail_to_reopen(ENOTSUP, mode, stream, call, site) : stream;
}

#define DEFINE_STREAM_CALLS(open, reopen)                                                                              \
  static struct path_call call_##open = {#open, PATH(0) | OPENS_STREAM, NULL},                                         \
                          call_##reopen = {#reopen, PATH(0), NULL};                                                    \
  EXPORT FILE *open(const char *path, const char *mode) {                                                              \
    return open_stream(path, mode, &call_##open, __builtin_return_address(0));                                         \
  }                                                                                                                    \
  EXPORT FILE *reopen(const char *path, const char *mode, FILE *stream) {                                              \
    return reopen_stream(path, mode, stream, &call_##reopen, __builtin_return_address(0));                             \
  }                                                                                                                    \
  FINDS_NEXT static void find_##open(void) { FIND_PATH_CALL(open, ) FIND_PATH_CALL(reopen, ) }
DEFINE_STREAM_CALLS(fopen, freopen)
DEFINE_STREAM_CALLS(fopen64, freopen64)

#define EACH_NEXT(X) X(fdopen) X(syscall)
DEFINE_NEXT(EACH_NEXT)

EXPORT FILE *fdopen(int fd, const char *mode) {
  if (!is_window(fd)) return NEXT(fdopen)(fd, mode);
  errno = ENOTSUP;
  return NULL;
}

/* A program may write its own function of such a name with `syscall`, which must not lead back to it. */
extern any_function own_execve, own_execveat, own_ftruncate, own_fallocate, own_mlockall, own_copy_file_range;

/* The system calls that libraries make through `syscall`, since libc lacked them for long. libuv's stat is one. */
static int paths_of(long number) {
  enum { OPENAT2 = 437, FACCESSAT2 = 439, FCHMODAT2 = 452 };
  switch (number) {
  case SYS_openat: return PATH_AT(1) | OPENS;
  case OPENAT2: return PATH_AT(1) | OPENS_BY_STRUCT;
  case SYS_truncate: return PATH(0) | TRUNCATES;
#ifdef SYS_open
  case SYS_open: return PATH(0) | OPENS;
  case SYS_creat: return PATH(0) | CREATES;
#endif
  case SYS_statx: return PATH_AT(1) | FOLLOWS_BY_FLAG(2);
  case SYS_newfstatat:
  case SYS_utimensat:
  case FACCESSAT2:
  case FCHMODAT2: return PATH_AT(1) | FOLLOWS_BY_FLAG(3);
  case SYS_renameat2: return PATH_AT(1) | PATH_AT(3) | REMOVES;
  case SYS_inotify_add_watch: return PATH(1) | FOLLOWS;
  default: return 0;
  }
}

/* The function of this library's through which the call is to go, or NULL. */
static any_function *replacement_of(long number) {
  switch (number) {
  case SYS_execve: return own_execve;
  case SYS_execveat: return own_execveat;
  case SYS_mlockall: return own_mlockall;
  case SYS_ftruncate: return may_judge_sizes() ? own_ftruncate : NULL;
  case SYS_fallocate: return may_judge_sizes() ? own_fallocate : NULL;
  case SYS_copy_file_range: return board_has(BOARD_HAS_WINDOWS) ? own_copy_file_range : NULL;
  default: return NULL;
  }
}

__attribute__((noinline)) static long make_system_call(long number, long a, long b, long c, long d, long e, long f) {
  any_function *replacement = replacement_of(number);
  /* A thread can be cancelled in these two, and not in `syscall`. */
  if (replacement == own_fallocate || replacement == own_copy_file_range) {
    int before;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &before);
    long result = replacement(a, b, c, d, e, f);
    pthread_setcancelstate(before, NULL);
    return replacement == own_fallocate ? (int)result : result;
  }
  if (replacement != NULL) return (int)replacement(a, b, c, d, e, f);
  if (paths_of(number) != 0) {
    const char *name = number == SYS_statx ? "statx" : "syscall";
    return pass_system_call(number, name, paths_of(number), (long[]){a, b, c, d, e, f}, __builtin_return_address(0));
  }
  long result = call_kernel(number, a, b, c, d, e, f);
  return result < 0 && result > -4096 ? finish(result, 0) : result;
}

/* Any other number goes on by a tail call, so that the caller's stack is as it expects. */
EXPORT long replaced_syscall(long number, long a, long b, long c, long d, long e, long f) __asm__("syscall");
long replaced_syscall(long number, long a, long b, long c, long d, long e, long f) {
  __typeof__(&replaced_syscall) next = next_syscall;
  if (next == NULL || paths_of(number) != 0 || replacement_of(number) != NULL) next = make_system_call;
  return next(number, a, b, c, d, e, f);
}
