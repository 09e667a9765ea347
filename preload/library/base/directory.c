/* The directory that stands for /dev/shm, where `run` could mount nothing. */
#include "base.h"

#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>

char shm_directory[PATH_MAX / 2], run_directory[PATH_MAX / 2];

static void read_path(const char *variable, char into[PATH_MAX / 2]) {
  const char *path = secure_getenv(variable);
  if (path != NULL && *path == '/' && strlen(path) < PATH_MAX / 2) copy_text(into, path);
}

void read_directories(void) {
  read_path(RUN_VARIABLE, run_directory);
  read_path(DIRECTORY_VARIABLE, shm_directory);
}

void follow_new_root(void) {
  if (*shm_directory != '\0' && SYS(faccessat, AT_FDCWD, shm_directory, F_OK) < 0 && !is_vfork_child())
    *shm_directory = '\0';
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
static bool is_dev_shm(int at, const char *path, size_t lead) {
  char start[lead + sizeof "shm"], target[sizeof DEFAULT_ROOT + 1] = "";
  struct stat parent, dev;
  copy_text(mempcpy(start, path, lead), ".");
  if (SYS(newfstatat, at, start, &parent, 0) < 0 || SYS(newfstatat, AT_FDCWD, "/dev", &dev, 0) < 0) return false;
  if (parent.st_dev == dev.st_dev && parent.st_ino == dev.st_ino) return true;
  copy_text(start + lead, "shm");
  bool leads_on = path[lead + strlen("shm")] == '/';
  return leads_on && SYS(readlinkat, at, start, target, sizeof target - 1) > 0 && strcmp(target, DEFAULT_ROOT) == 0;
}

/* The kernel resolves what comes before "shm", so every spelling counts: //dev/./shm, or shm after chdir("/dev"). */
const char *below_dev_shm(int at, const char *path) {
  const char *name = is_bad_pointer(path) ? NULL : strstr(path, "shm");
  if (name == NULL || strnlen(path, PATH_MAX) == PATH_MAX) return NULL;
  /* The directory may itself lie in the old /dev/shm. */
  if (*shm_directory != '\0' && below(shm_directory, path) != NULL) return NULL;
  const char *rest = below(DEFAULT_ROOT, path);
  for (; rest == NULL && name != NULL; name = strstr(name + 1, "shm")) {
    if ((name == path || name[-1] == '/') && below("shm", name) != NULL && is_dev_shm(at, path, name - path))
      rest = name + strlen("shm");
  }
  return rest != NULL && strncmp(rest, "/../", strlen("/../")) != 0 ? rest : NULL;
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
