/* The calls that start a program. A check notes each, so that it can say which it could not see into. */
#include "../state/state.h"

#include <limits.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define EACH_NEXT(X) X(execve) X(execv) X(execvp) X(execvpe) X(fexecve) X(posix_spawn) X(posix_spawnp) X(system) X(popen)
DEFINE_NEXT(EACH_NEXT)

static bool has_variable(char *const *environment, const char *start, const char *part) {
  for (; environment != NULL && *environment != NULL; environment++) {
    if (strncmp(*environment, start, strlen(start)) == 0 && strstr(*environment, part) != NULL) return true;
  }
  return false;
}

static bool note_path(const char *path, char *const *environment) {
  if (ledger == NULL) return true;
  int saved = errno;
  bool exists = SYS(faccessat, AT_FDCWD, path, X_OK) == 0;
  if (exists) record_program(path, has_variable(environment, "LD_PRELOAD=", "libmmapfs") && has_variable(environment, LEDGER_VARIABLE "=", "/"));
  errno = saved;
  return exists;
}

static void note_name(const char *name, char *const *environment) {
  if (ledger == NULL || (strchr(name, '/') != NULL && (note_path(name, environment), true))) return;
  const char *directories = getenv("PATH");
  char path[PATH_MAX];
  for (const char *at = directories != NULL ? directories : "/bin:/usr/bin", *end;; at = end + 1) {
    end = strchrnul(at, ':');
    if (end - at + strlen(name) + 3 <= sizeof path) {
      strcpy(stpcpy(mempcpy(path, at, end - at), end > at ? "/" : "./"), name);
      if (note_path(path, environment)) return;
    }
    if (*end == '\0') return;
  }
}

EXPORT int execve(const char *path, char *const argv[], char *const envp[]) {
  note_path(path, envp);
  return NEXT(execve)(path, argv, envp);
}

EXPORT int execv(const char *path, char *const argv[]) {
  note_path(path, environ);
  return NEXT(execv)(path, argv);
}

EXPORT int execvp(const char *name, char *const argv[]) {
  note_name(name, environ);
  return NEXT(execvp)(name, argv);
}

EXPORT int execvpe(const char *name, char *const argv[], char *const envp[]) {
  note_name(name, envp);
  return NEXT(execvpe)(name, argv, envp);
}

EXPORT int fexecve(int fd, char *const argv[], char *const envp[]) {
  char link[48], path[PATH_MAX] = "";
  put_number(stpcpy(link, "/proc/self/fd/"), fd < 0 ? 0 : fd);
  if (ledger != NULL && SYS(readlinkat, AT_FDCWD, link, path, sizeof path - 1) > 0) note_path(path, envp);
  return NEXT(fexecve)(fd, argv, envp);
}

/* Gathers the arguments after `first` into `argv`, and leaves `rest` at what follows them. */
#define GATHER(first)                                                      \
  va_list rest;                                                            \
  size_t count = 1;                                                        \
  va_start(rest, first);                                                   \
  while (va_arg(rest, char *) != NULL) count++;                            \
  va_end(rest);                                                            \
  char *argv[count + 1];                                                   \
  argv[0] = (char *)first;                                                 \
  va_start(rest, first);                                                   \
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

EXPORT int posix_spawn(pid_t *pid, const char *path, const posix_spawn_file_actions_t *actions, const posix_spawnattr_t *attributes,
                       char *const argv[], char *const envp[]) {
  note_path(path, envp);
  return NEXT(posix_spawn)(pid, path, actions, attributes, argv, envp);
}

EXPORT int posix_spawnp(pid_t *pid, const char *name, const posix_spawn_file_actions_t *actions, const posix_spawnattr_t *attributes,
                        char *const argv[], char *const envp[]) {
  note_name(name, envp);
  return NEXT(posix_spawnp)(pid, name, actions, attributes, argv, envp);
}

EXPORT int system(const char *command) {
  note_path("/bin/sh", environ);
  return NEXT(system)(command);
}

EXPORT FILE *popen(const char *command, const char *mode) {
  note_path("/bin/sh", environ);
  return NEXT(popen)(command, mode);
}
