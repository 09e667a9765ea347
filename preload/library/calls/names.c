/* shm_open and shm_unlink. Before 2.34, glibc's own pass over a /dev/shm that is not a tmpfs, and use /dev or /run. */
#include "../state/state.h"

#include <limits.h>

#define EACH_NEXT(X) X(shm_open) X(shm_unlink)
DEFINE_NEXT(EACH_NEXT)

typedef char object_path[sizeof DEFAULT_ROOT + NAME_MAX + 1];

/* False for a name that libc refuses, since each version has its own errno for that. */
static bool path_of(const char *name, object_path path) {
  while (*name == '/') name++;
  if (*name == '\0' || strchr(name, '/') != NULL || strlen(name) > NAME_MAX) return false;
  strcpy(stpcpy(path, DEFAULT_ROOT "/"), name);
  return true;
}

/* Such an old glibc has the two in librt, which a program that links to this library may not have loaded. */
static int refuse_name(void) {
  errno = EINVAL;
  return -1;
}

EXPORT int shm_open(const char *name, int flags, mode_t mode) {
  object_path path;
  if (path_of(name, path) && (serves_dev_shm() || NEXT(shm_open) == NULL)) {
    int fd = open(path, flags | O_NOFOLLOW | O_CLOEXEC | (opens_directly(path) ? O_ASYNC : 0), mode);
    if (fd < 0 && errno == EISDIR) errno = EINVAL;
    return fd;
  }
  int fd = NEXT(shm_open) == NULL ? refuse_name() : NEXT(shm_open)(name, flags, mode);
  renumber(fd);
  return fd;
}

EXPORT int shm_unlink(const char *name) {
  object_path path;
  if (path_of(name, path) && (serves_dev_shm() || NEXT(shm_unlink) == NULL)) {
    int result = unlink(path);
    if (result < 0 && errno == EPERM) errno = EACCES;
    return result;
  }
  return NEXT(shm_unlink) == NULL ? refuse_name() : NEXT(shm_unlink)(name);
}
