/* Finding the mount, and asking its server. */
#include "state.h"

#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

static char root[PATH_MAX];
static dev_t mount_device;
/* Set only under `run`, where the mount is on /dev/shm. */
static bool is_direct;

/* Read early, because a program may clear its environment, and again whenever it opens a pool. */
static void read_environment(void) {
  const char *named = secure_getenv(ROOT_VARIABLE);
  if (named == NULL || *named == '\0' || strlen(named) >= sizeof root / 2) {
    if (root[0] == '\0') strcpy(root, DEFAULT_ROOT);
    return;
  }
  bool is_relative = *named != '/' && SYS(getcwd, root, sizeof root / 2 - 1) > 0;
  strcpy(is_relative ? stpcpy(root + strlen(root), "/") : root, named);
}

__attribute__((constructor)) static void start(void) {
  lock();
  read_environment();
  is_direct = has_glibc() && secure_getenv(DIRECT_VARIABLE) != NULL;
  unlock(0);
}

/* Whether to tell the server, by O_ASYNC, that a mapping of this file will be asked for first. */
bool opens_directly(const char *path) {
  return is_direct && path != NULL && strncmp(path, DEFAULT_ROOT "/", sizeof DEFAULT_ROOT) == 0;
}

static const char *path_in_mount(const char *directory, const char *name) {
  static char path[sizeof root + 2 * NAME_MAX];
  strcpy(stpcpy(stpcpy(path, root), directory), name);
  return path;
}

long open_in_mount(const char *directory, const char *name, int flags) {
  return SYS(openat, AT_FDCWD, path_in_mount(directory, name), flags, 0);
}

/* It asks the filesystem nothing. */
static dev_t device_of(int fd, const char *path) {
  struct statx status;
  if (SYS(statx, fd, path, AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status) < 0) return 0;
  return makedev(status.stx_dev_major, status.stx_dev_minor);
}

bool find_mount(void) {
  read_environment();
  if (has_glibc()) mount_device = device_of(AT_FDCWD, path_in_mount(CALL_FILE, ""));
  return mount_device != 0;
}

bool serves_dev_shm(void) {
  static _Atomic bool is_known;
  int saved = errno;
  if (!is_known && has_glibc()) is_known = device_of(AT_FDCWD, DEFAULT_ROOT CALL_FILE) != 0;
  errno = saved;
  return is_known;
}

bool is_on_mount(int fd) {
  int saved = errno;
  dev_t device = device_of(fd, "");
  if (device != 0 && major(device) == 0 && mount_device == 0) {
    lock();
    find_mount();
    unlock(0);
  }
  if (device != 0 && device != mount_device) note_foreign(fd);
  errno = saved;
  return device != 0 && device == mount_device;
}

long ask(int fd, const struct question *question, struct answer *answer) {
  static union message message;
  memset(&message, 0, sizeof message);
  message.question = *question;
  message.question.version = PROTOCOL_VERSION;
  long result = SYS(ioctl, fd, CALL_IOCTL, &message);
  if (result < 0) return result;
  *answer = message.answer;
  return answer->status == STATUS_REFUSED ? -answer->error : 0;
}
