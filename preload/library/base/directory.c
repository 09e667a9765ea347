/* The directory that stands for /dev/shm: that of a `run` which could mount nothing, or one that the user has named. */
#include "base.h"

#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>

char shm_directory[PATH_MAX / 2], run_directory[PATH_MAX / 2];

/* Every call in it is ENOENT. It takes the place of a name that cannot be used, so that nothing falls back. */
#define NO_DIRECTORY "/proc/self/no-directory"

static bool fits(const char *path) { return *path == '/' && strlen(path) < sizeof shm_directory; }

/* It needs the name that the kernel gives it, by which the paths that come back are known. */
static void read_own_directory(const char *named) {
  char *end = copy_text(shm_directory, fits(named) ? named : "");
  while (end > shm_directory && end[-1] == '/') *--end = '\0';
  static char real[sizeof shm_directory];
  long fd = SYS(openat, AT_FDCWD, shm_directory, O_PATH | O_DIRECTORY | O_CLOEXEC, 0);
  if (fd >= 0 && path_of_descriptor(fd, real, sizeof real) && *real == '/' && strlen(real) < sizeof real - 1)
    copy_text(shm_directory, real);
  if (fd >= 0) SYS(close, fd);
  if (strlen(shm_directory) <= strlen("/")) copy_text(shm_directory, NO_DIRECTORY);
}

void read_directories(void) {
  const char *run = secure_getenv(RUN_VARIABLE), *directory = secure_getenv(DIRECTORY_VARIABLE);
  if (run != NULL && fits(run)) copy_text(run_directory, run);
  if (directory == NULL) directory = "";
  if (*run_directory != '\0') copy_text(shm_directory, fits(directory) ? directory : "");
  /* `mmapfs run` and `mmapfs check` themselves must see the machine as it is. */
  else if (*directory != '\0' && secure_getenv(CALLER_VARIABLE) == NULL) read_own_directory(directory);
  if (*run_directory != '\0' || *shm_directory != '\0') note_standard_error();
}

static const char *cause_of(long failure) {
  switch (-failure) {
  case ENOENT: return "does not exist; make it, or mount a volume there";
  case ENOTDIR: return "is not a directory";
  case EROFS: return "is read-only; mount a volume there that can be written";
  default: return "cannot be written by this user; give it the mode 1777";
  }
}

/* It looks at each use, since the directory can go, and a process can become another user. */
__attribute__((noinline)) void warn_if_directory_fails(void) {
  static _Atomic bool has_warned;
  if (*run_directory != '\0' || *shm_directory == '\0' || has_warned) return;
  char inside[strlen(shm_directory) + sizeof "/."];
  long result = SYS(faccessat, AT_FDCWD, join_paths(inside, shm_directory, "/."), W_OK);
  if (result == 0 || !can_warn() || atomic_exchange(&has_warned, true)) return;
  if (strcmp(shm_directory, NO_DIRECTORY) == 0)
    WARN("Cannot use " DEFAULT_ROOT ": " DIRECTORY_VARIABLE " must be the absolute path of a directory of its own");
  else WARN("Cannot write to " DEFAULT_ROOT ": " DIRECTORY_VARIABLE "=", shm_directory, " ", cause_of(result));
}

bool can_reach_directory(void) { return SYS(faccessat, AT_FDCWD, shm_directory, F_OK) == 0; }

void follow_new_root(void) {
  if (!can_reach_directory() && !is_vfork_child()) *shm_directory = '\0';
}

char *join_paths(char *into, const char *first, const char *second) {
  copy_text(copy_text(into, first), second);
  return into;
}

const char *below(const char *directory, const char *path) {
  size_t length = strlen(directory);
  return strncmp(path, directory, length) == 0 && (path[length] == '/' || path[length] == '\0') ? path + length : NULL;
}

/* Whether the component "shm" that follows `lead` bytes of a path is the one in /dev, or a link to it such as /run/shm.
 */
static bool is_dev_shm(int at, const char *path, size_t lead, bool follows) {
  char start[lead + sizeof "shm"], target[sizeof DEFAULT_ROOT + 1] = "";
  struct stat parent, dev;
  copy_text(mempcpy(start, path, lead), ".");
  if (SYS(newfstatat, at, start, &parent, 0) < 0 || SYS(newfstatat, AT_FDCWD, "/dev", &dev, 0) < 0) return false;
  if (parent.st_dev == dev.st_dev && parent.st_ino == dev.st_ino) return true;
  copy_text(start + lead, "shm");
  bool leads_on = follows || path[lead + strlen("shm")] == '/';
  return leads_on && SYS(readlinkat, at, start, target, sizeof target - 1) > 0 && strcmp(target, DEFAULT_ROOT) == 0;
}

/* The kernel resolves what comes before "shm", so every spelling counts: //dev/./shm, or shm after chdir("/dev"). */
const char *below_dev_shm(int at, const char *path, bool follows) {
  const char *name = is_bad_pointer(path) ? NULL : strstr(path, "shm");
  if (name == NULL || strnlen(path, PATH_MAX) == PATH_MAX) return NULL;
  /* The directory may itself lie in the old /dev/shm. */
  if (*shm_directory != '\0' && below(shm_directory, path) != NULL) return NULL;
  const char *rest = below(DEFAULT_ROOT, path);
  for (; rest == NULL && name != NULL; name = strstr(name + 1, "shm")) {
    if ((name == path || name[-1] == '/') && below("shm", name) != NULL && is_dev_shm(at, path, name - path, follows))
      rest = name + strlen("shm");
  }
  if (rest == NULL || strncmp(rest, "/../", strlen("/../")) == 0) return NULL;
  warn_if_directory_fails();
  return rest;
}

bool show_as_dev_shm(char *path, size_t size) {
  const char *rest = *shm_directory != '\0' ? below(shm_directory, path) : NULL;
  if (rest == NULL || strlen(rest) + sizeof DEFAULT_ROOT > size) return false;
  memmove(path + strlen(DEFAULT_ROOT), rest, strlen(rest) + 1);
  memcpy(path, DEFAULT_ROOT, strlen(DEFAULT_ROOT));
  return true;
}

char *link_to_descriptor(int fd, char *into) {
  put_number(copy_text(into, "/proc/thread-self/fd/"), (unsigned)fd);
  return into;
}

long reopen(int fd, int flags) { return SYS(openat, AT_FDCWD, link_to_descriptor(fd, (char[LINK_SIZE]){0}), flags, 0); }

bool path_of_descriptor(int fd, char *path, size_t size) {
  long length = SYS(readlinkat, AT_FDCWD, link_to_descriptor(fd, (char[LINK_SIZE]){0}), path, size - 1);
  path[length < 0 ? 0 : length] = '\0';
  return length > 0;
}
