/*
 * The calls that start a program. A check notes each, so that it can say which it could not see into. Where a directory
 * stands for /dev/shm, the program may lie in it. Then, and under the preload driver, it gets this library even from a
 * parent that clears its environment.
 */
#include "../base/versions.h"
#include "spawn_actions.h"

#include <limits.h>
#include <link.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define EACH_NEXT(X) X(execve) X(execvpe) X(fexecve) X(system) X(popen)
DEFINE_NEXT(EACH_NEXT)

static const char *own_path = "";
static bool greets_early;

static bool hands_library_on(void) { return *run_directory != '\0' || *shm_directory != '\0'; }

__attribute__((constructor)) static void start_own_program(int argc, char **argv) {
  be_ready();
  greets_early = secure_getenv(EARLY_VARIABLE) != NULL;
  if (hands_library_on()) own_path = own_module()->l_name;
  if (call_log == NULL) return;
  record_own_start(argc, argv);
  find_unwinder();
}

/* `start` is a name with its equals sign. NULL if there is no such variable. */
static const char *find_value(char *const *environment, const char *start) {
  for (; environment != NULL && *environment != NULL; environment++) {
    if (strncmp(*environment, start, strlen(start)) == 0) return *environment + strlen(start);
  }
  return NULL;
}

static const char *value_in(char *const *environment, const char *start) {
  return find_value(environment, start) ?: "";
}

/* As `run` and `check` preload it, or as this process has it. libmmapfs.so itself lacks what most modes need. */
static bool preloads_library(char *const *environment) {
  const char *list = value_in(environment, "LD_PRELOAD=");
  return strstr(list, PRELOADED_NAME) != NULL || (*own_path != '\0' && strstr(list, own_path) != NULL);
}

static void note_path(const char *path, char *const *environment) {
  if (call_log == NULL || SYS(faccessat, AT_FDCWD, path, X_OK) < 0) return;
  record_program(path, preloads_library(environment) && *value_in(environment, CALL_LOG_VARIABLE "=") != '\0');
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
};

static int pass_start(const struct start *call, const char *path, char *const *envp) {
  if (call->how == EXEC_DESCRIPTOR) return NEXT(fexecve)(call->fd, call->argv, envp);
  if (call->how == EXEC_AT) return finish(SYS(execveat, call->fd, path, call->argv, envp, call->flags), errno);
  if (call->how == EXEC) return (call->searches ? NEXT(execvpe) : NEXT(execve))(path, call->argv, envp);
  return (call->searches ? NEXT_VERSION(posix_spawnp, call->version) : NEXT_VERSION(posix_spawn, call->version))(
      call->pid, path, call->actions, call->attributes, call->argv, envp);
}

/*
 * Another `run` names its own directory or mount. The `mmapfs` command cannot start under most profiles' rules. After
 * chroot, this library may be out of reach.
 */
static bool is_left_alone(char *const *envp) {
  bool names_place = *value_in(envp, RUN_VARIABLE "=") != '\0' ||
                     (*run_directory != '\0' ? *value_in(envp, ROOT_VARIABLE "=") != '\0'
                                             : find_value(envp, DIRECTORY_VARIABLE "=") != NULL);
  return (names_place && preloads_library(envp)) ||
         (setup.traits & TRAIT_SCOPE_ALL && *value_in(envp, CALLER_VARIABLE "=") != '\0') ||
         SYS(faccessat, AT_FDCWD, own_path, R_OK) < 0;
}

/* Writes this library, and then the others of an LD_PRELOAD. A second copy of this one would judge each call again. */
static void list_libraries(char *into, const char *others) {
  into = copy_text(into, own_path);
  for (size_t length; *others != '\0'; others += length + (others[length] != '\0')) {
    length = strcspn(others, ": ");
    const char *slash = memrchr(others, '/', length), *name = slash != NULL ? slash + 1 : others;
    bool is_own = strncmp(name, "libmmapfs", strlen("libmmapfs")) == 0 ||
                  (length == strlen(own_path) && strncmp(others, own_path, length) == 0);
    if (length > 0 && !is_own) into = mempcpy(copy_text(into, ":"), others, length);
  }
  *into = '\0';
}

static int start_with_library(const struct start *call, const char *path) {
  if (!hands_library_on() || is_left_alone(call->envp)) return pass_start(call, path, call->envp);
  size_t count = 0;
  while (call->envp != NULL && call->envp[count] != NULL) count++;
  const char *others = value_in(call->envp, "LD_PRELOAD=");
  char preload[sizeof "LD_PRELOAD=:" + strlen(own_path) + strlen(others)], *envp[count + 5], **end = envp;
  char run[sizeof RUN_VARIABLE "=" + strlen(run_directory)],
      directory[sizeof DIRECTORY_VARIABLE "=" + strlen(shm_directory)];
  list_libraries(copy_text(preload, "LD_PRELOAD="), others);
  *end++ = preload;
  if (*value_in(call->envp, RUN_VARIABLE "=") == '\0') {
    bool keeps_own = *run_directory == '\0' && find_value(call->envp, DIRECTORY_VARIABLE "=") != NULL;
    if (*run_directory != '\0') *end++ = join_paths(run, RUN_VARIABLE "=", run_directory);
    if (*shm_directory != '\0' && !keeps_own) *end++ = join_paths(directory, DIRECTORY_VARIABLE "=", shm_directory);
    if (greets_early) *end++ = EARLY_VARIABLE "=1";
  }
  for (size_t i = 0; i < count; i++) {
    if (strncmp(call->envp[i], "LD_PRELOAD=", strlen("LD_PRELOAD=")) != 0) *end++ = call->envp[i];
  }
  *end = NULL;
  return pass_start(call, path, envp);
}

/* Starts the program that was found at a path, which the call itself does not give. */
static int start_found(const struct start *call, const char *found) {
  const char *real = REDIRECTED(AT_FDCWD, found);
  note_path(real, call->envp);
  return start_with_library(call, real != found ? real : call->path);
}

static bool is_executable(const char *path) { return SYS(faccessat, AT_FDCWD, REDIRECTED(AT_FDCWD, path), X_OK) == 0; }

/* Its buffers are no larger than they need to be, since a signal handler may call it on a small stack. */
__attribute__((noinline)) static int start_from_path(const struct start *call) {
  const char *directories = getenv("PATH");
  size_t name_length = strlen(call->path);
  for (const char *at = directories != NULL ? directories : "/bin:/usr/bin", *end; name_length <= NAME_MAX;
       at = end + 1) {
    end = strchrnul(at, ':');
    if (end - at < PATH_MAX) {
      char path[end - at + name_length + sizeof "./"];
      join_paths(mempcpy(path, at, end - at), end > at ? "/" : "./", call->path);
      if (is_executable(path)) return start_found(call, path);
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
  if (call_log == NULL && !hands_library_on()) return pass_start(call, call->path, call->envp);
  long refusal = admit_spawn_actions(call->actions);
  if (refusal < 0) return -refusal;
  if (call->how == EXEC_DESCRIPTOR ? call->envp == NULL : is_bad_pointer(call->path))
    return pass_start(call, call->path, call->envp);
  if (call_log == NULL && *shm_directory == '\0') return start_with_library(call, call->path);
  if (call->searches && strchr(call->path, '/') == NULL) return start_from_path(call);
  if (call->how == EXEC_DESCRIPTOR && call_log != NULL) note_descriptor(call->fd, call->envp);
  const char *real = REDIRECTED(call->how == EXEC_AT ? call->fd : AT_FDCWD, call->path);
  if (call->how != EXEC_AT || call->fd == AT_FDCWD) note_path(real, call->envp);
  return start_with_library(call, real);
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
  start_program(&(struct start){SPAWN, searches, path, argv, envp, -1, pid, actions, attributes, version, 0})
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
