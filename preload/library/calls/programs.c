/*
 * The calls that start a program. A check notes each, so that it can say which it could not see into. Where a directory
 * stands for /dev/shm, the program or its interpreter may lie in it.
 */
#define SEES_PATHS
#include "../base/versions.h"
#include "environment.h"
#include "spawn_actions.h"

#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#define EACH_NEXT(X) X(execve) X(execvpe) X(fexecve) X(system) X(popen)
DEFINE_NEXT(EACH_NEXT)

__attribute__((constructor)) static void start_own_program(int argc, char **argv) {
  be_ready();
  if (call_log == NULL) return;
  record_own_start(argc, argv);
  find_unwinder();
}

static void note_path(const char *path, char *const *environment) {
  if (call_log == NULL || SYS(faccessat, AT_FDCWD, path, X_OK) < 0) return;
  record_program(path, is_checked_with(environment));
}

/* One call that starts a program. */
struct start {
  enum { EXEC, EXEC_DESCRIPTOR, EXEC_AT, SPAWN } how;
  /* A name without a slash is looked for on PATH. */
  bool searches;
  const char *path;
  char *const *argv, *const *envp;
  int fd;
  pid_t *pid;
  const posix_spawn_file_actions_t *actions;
  const posix_spawnattr_t *attributes;
  /* Of posix_spawn. */
  enum version version;
  /* Of execveat. */
  int flags;
  /* How many scripts have led to this program. */
  int scripts;
};

static int pass_start(const void *argument, char *const *envp) {
  const struct start *call = argument;
  const char *path = call->path;
  if (call->how == EXEC_DESCRIPTOR) return NEXT(fexecve)(call->fd, call->argv, envp);
  if (call->how == EXEC_AT) return finish(SYS(execveat, call->fd, path, call->argv, envp, call->flags), errno);
  if (call->how == EXEC) return (call->searches ? NEXT(execvpe) : NEXT(execve))(path, call->argv, envp);
  return (call->searches ? NEXT_VERSION(posix_spawnp, call->version) : NEXT_VERSION(posix_spawn, call->version))(
      call->pid, path, call->actions, call->attributes, call->argv, envp);
}

/* Makes the call with `path` in place of its own. */
static int start_with_library(const struct start *call, const char *path) {
  struct start real = *call;
  real.path = path;
  return with_environment(call->envp, pass_start, &real);
}

static int start_program(const struct start *call);

/* As much of a first line as the kernel reads. */
enum { LINE_SIZE = 256, MOST_SCRIPTS = 5 };

struct first_line {
  const char *path;
  char text[LINE_SIZE];
};

static long read_first_line(void *argument) {
  struct first_line *line = argument;
  long fd = SYS(openat, AT_FDCWD, line->path, O_RDONLY | O_NONBLOCK | O_CLOEXEC, 0);
  long length = fd < 0 ? fd : SYS(pread64, fd, line->text, LINE_SIZE - 1, 0);
  if (fd >= 0) SYS(close, fd);
  line->text[length < 0 ? 0 : length] = '\0';
  return 0;
}

/* Gives a script's interpreter, which lies in `line`, or NULL. What follows that is one argument, perhaps empty. */
static char *find_interpreter(char *line, char **argument) {
  if (line[0] != '#' || line[1] != '!') return NULL;
  char *end = strchrnul(line, '\n');
  while (end[-1] == ' ' || end[-1] == '\t') end--;
  *end = '\0';
  char *interpreter = line + 2 + strspn(line + 2, " \t");
  end = interpreter + strcspn(interpreter, " \t");
  *argument = end + strspn(end, " \t");
  *end = '\0';
  return interpreter;
}

/*
 * The kernel seeks the interpreter of the script at `path` in the old /dev/shm. This does what it would have done, or
 * gives `failure` for any other file.
 */
__attribute__((noinline)) static int start_interpreter(const struct start *call, const char *path, int failure) {
  struct first_line line = {.path = REDIRECTED(AT_FDCWD, path)};
  /* The caller of posix_spawn goes on, and must keep its fcntl locks. An exec may come from the child of vfork. */
  if (call->how == SPAWN) {
    lock();
    in_helper_thread(read_first_line, &line, -1);
    unlock(0);
  } else read_first_line(&line);
  char *argument, *interpreter = find_interpreter(line.text, &argument);
  if (interpreter == NULL || below_dev_shm(AT_FDCWD, interpreter, false) == NULL) return failure;
  if (call->scripts == MOST_SCRIPTS) return call->how == SPAWN ? ELOOP : finish(-ELOOP, 0);
  size_t count = count_of(call->argv);
  char *argv[count + 4], **end = argv;
  *end++ = interpreter;
  if (*argument != '\0') *end++ = argument;
  *end++ = (char *)path;
  for (size_t i = 1; i < count; i++) *end++ = call->argv[i];
  *end = NULL;
  struct start next = *call;
  next.path = interpreter;
  next.argv = argv;
  next.scripts++;
  return start_program(&next);
}

static int error_of(const struct start *call, int result) { return call->how == SPAWN ? result : errno; }

static bool is_executable(const char *path) {
  const char *real = REDIRECTED(AT_FDCWD, path);
  struct stat status;
  return SYS(faccessat, AT_FDCWD, real, X_OK) == 0 && SYS(newfstatat, AT_FDCWD, real, &status, 0) == 0 &&
         S_ISREG(status.st_mode);
}

/* A second attempt at a spawn would open its files again, which fails with O_EXCL and upsets a FIFO's reader. */
static bool may_try_again(const struct start *call) { return *shm_directory != '\0' && !opens_files(call->actions); }

/* Starts the program that is at `found`, which the call itself may have left to be sought. */
static int start_found(const struct start *call, const char *found) {
  enum { OTHER_FILE = -1 };
  int at = call->how == EXEC_AT ? call->fd : AT_FDCWD;
  const char *real = REDIRECTED(at, found);
  if (at == AT_FDCWD) note_path(real, call->envp);
  if (*shm_directory == '\0') return start_with_library(call, call->path);
  bool is_same_path_here = *found == '/' || (at == AT_FDCWD && !changes_directory(call->actions));
  if (!may_try_again(call)) {
    bool may_be_script = is_same_path_here && is_executable(found);
    int result = may_be_script ? start_interpreter(call, found, OTHER_FILE) : OTHER_FILE;
    return result != OTHER_FILE ? result : start_with_library(call, real != found ? real : call->path);
  }
  /* libc's own search would pass over a script whose interpreter is in /dev/shm. `is_executable` goes by the real id.
   */
  int result = start_with_library(call, real != found || getuid() == geteuid() ? real : call->path);
  return is_same_path_here && error_of(call, result) == ENOENT ? start_interpreter(call, found, result) : result;
}

/* Its buffers are no larger than they need to be, since a signal handler may call it on a small stack. */
__attribute__((noinline)) static int start_from_path(const struct start *call) {
  const char *directories = getenv("PATH");
  size_t name_length = strlen(call->path);
  for (const char *at = directories != NULL ? directories : "/bin:/usr/bin", *end; name_length <= NAME_MAX;
       at = end + 1) {
    end = strchrnul(at, ':');
    /* Only libc can look where the child will be. */
    if (*at != '/' && changes_directory(call->actions)) break;
    if (end - at < PATH_MAX) {
      char path[end - at + name_length + sizeof "./"];
      join_paths(mempcpy(path, at, end - at), end > at ? "/" : "./", call->path);
      if (is_executable(path)) {
        int result = start_found(call, path), error = error_of(call, result);
        /* libc would go on along PATH. */
        if (!may_try_again(call) || (error != ENOENT && error != EACCES)) return result;
      }
    }
    if (*end == '\0') break;
  }
  return start_with_library(call, call->path);
}

__attribute__((noinline)) static void note_descriptor(int fd, char *const *environment) {
  char path[512];
  if (path_of_descriptor(fd, path, sizeof path)) note_path(path, environment);
}

static int start_program(const struct start *call) {
  be_ready();
  if (call_log == NULL && !hands_library_on()) return pass_start(call, call->envp);
  long refusal = admit_spawn_actions(call->actions);
  if (refusal < 0) return -refusal;
  if (call->how == EXEC_DESCRIPTOR ? call->envp == NULL : is_bad_pointer(call->path))
    return pass_start(call, call->envp);
  if (call_log == NULL && *shm_directory == '\0') return start_with_library(call, call->path);
  if (call->searches && strchr(call->path, '/') == NULL) return start_from_path(call);
  if (call->how != EXEC_DESCRIPTOR) return start_found(call, call->path);
  if (call_log != NULL) note_descriptor(call->fd, call->envp);
  return start_with_library(call, NULL);
}

EXPORT int execve(const char *path, char *const argv[], char *const envp[]) {
  return start_program(&(struct start){EXEC, .path = path, .argv = argv, .envp = envp});
}

EXPORT int execv(const char *path, char *const argv[]) { return execve(path, argv, environ); }

EXPORT int execvpe(const char *name, char *const argv[], char *const envp[]) {
  return start_program(&(struct start){EXEC, .searches = true, .path = name, .argv = argv, .envp = envp});
}

EXPORT int execvp(const char *name, char *const argv[]) { return execvpe(name, argv, environ); }

EXPORT int fexecve(int fd, char *const argv[], char *const envp[]) {
  return start_program(&(struct start){EXEC_DESCRIPTOR, .fd = fd, .argv = argv, .envp = envp});
}

EXPORT int execveat(int at, const char *path, char *const argv[], char *const envp[], int flags) {
  return start_program(&(struct start){EXEC_AT, .fd = at, .path = path, .argv = argv, .envp = envp, .flags = flags});
}

/* Gathers the arguments after `first` into `argv`, and leaves `rest` at what follows them. */
#define GATHER(first)                                                                                                  \
  va_list rest;                                                                                                        \
  size_t count = 1;                                                                                                    \
  va_start(rest, first);                                                                                               \
  while (va_arg(rest, char *) != NULL) count++;                                                                        \
  va_end(rest);                                                                                                        \
  char *argv[count + 1];                                                                                               \
  argv[0] = (char *)first;                                                                                             \
  va_start(rest, first);                                                                                               \
  for (size_t i = 1; i <= count; i++) argv[i] = va_arg(rest, char *)

EXPORT int execl(const char *path, const char *first, ...) {
  GATHER(first);
  va_end(rest);
  return execv(path, argv);
}

EXPORT int execlp(const char *name, const char *first, ...) {
  GATHER(first);
  va_end(rest);
  return execvp(name, argv);
}

EXPORT int execle(const char *path, const char *first, ...) {
  GATHER(first);
  char *const *envp = va_arg(rest, char *const *);
  va_end(rest);
  return execve(path, argv, envp);
}

#define SPAWN_PARAMETERS                                                                                               \
  (pid_t * pid, const char *path, const posix_spawn_file_actions_t *actions, const posix_spawnattr_t *attributes,      \
   char *const argv[], char *const envp[])
#define START_SPAWN(version, searches)                                                                                 \
  start_program(&(struct start){SPAWN, searches, path, argv, envp, -1, pid, actions, attributes, version, 0, 0})
EXPORT_VERSIONS_OF_X86(posix_spawn, int, START_SPAWN, SPAWN_PARAMETERS, false)
EXPORT_VERSIONS_OF_X86(posix_spawnp, int, START_SPAWN, SPAWN_PARAMETERS, true)

EXPORT int system(const char *command) {
  note_path("/bin/sh", environ);
  return NEXT(system)(command);
}

EXPORT FILE *popen(const char *command, const char *mode) {
  note_path("/bin/sh", environ);
  return NEXT(popen)(command, mode);
}

OWN_NAME(execve);
OWN_NAME(execveat);
