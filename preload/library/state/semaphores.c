/*
 * Named semaphores, where glibc's own would go astray. Its sem_open does not call the public open, so it cannot be sent
 * to a directory that stands for /dev/shm. Before 2.34 it also passes over a /dev/shm that is not a tmpfs.
 *
 * The files are as glibc makes them: one sem_t, under the name with "sem." before it.
 */
#include "state.h"

#include <limits.h>
#include <sys/stat.h>

/* Every open of one semaphore must give the same address. An entry is free while it has no opens. */
struct semaphore {
  dev_t device;
  ino_t ino;
  sem_t *address;
  long opens;
};
static struct table table;
#define semaphores ((struct semaphore *)table.entries)
static _Atomic size_t count;

static const char *directory(void) { return *shm_directory != '\0' ? shm_directory : DEFAULT_ROOT; }
#define PATH_SIZE (sizeof DEFAULT_ROOT + strlen(shm_directory) + NAME_MAX + 1)

static bool glibc_needs_tmpfs(void) { return has_glibc() && strverscmp(gnu_get_libc_version(), "2.34") < 0; }

bool is_own_semaphore_name(const char *name) {
  if (*shm_directory == '\0' && !(glibc_needs_tmpfs() && serves_dev_shm())) return false;
  name += strspn(name, "/");
  return *name != '\0' && strchr(name, '/') == NULL && strlen(name) <= NAME_MAX - strlen("sem.");
}

/* `path` has PATH_SIZE bytes. */
static char *path_of_semaphore(const char *name, char *path) {
  warn_if_directory_fails();
  join_paths(copy_text(path, directory()), "/sem.", name + strspn(name, "/"));
  return path;
}

/* The name appears only once the semaphore is whole. Gives a descriptor. */
static long create_semaphore(const char *path, mode_t mode, unsigned value) {
  char draft[PATH_SIZE];
  int64_t token = 0;
  sem_t initial = {0};
  if (((__typeof__(&sem_init))find_next("sem_init"))(&initial, true, value) < 0) return -EINVAL;
  SYS(getrandom, &token, 6, 0);
  put_number(copy_text(copy_text(draft, directory()), "/sem."), token);
  long fd = SYS(openat, AT_FDCWD, draft, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, mode);
  if (fd < 0) return fd;
  long result = SYS(write, fd, &initial, sizeof initial);
  if (result >= 0) result = SYS(linkat, AT_FDCWD, draft, AT_FDCWD, path, 0);
  SYS(unlinkat, AT_FDCWD, draft, 0);
  if (result < 0) SYS(close, fd);
  return result < 0 ? result : fd;
}

static long map_semaphore(int fd) {
  struct stat status;
  long result = SYS(fstat, fd, &status);
  if (result < 0) return result;
  size_t unused = count;
  for (size_t i = 0; i < count; i++) {
    struct semaphore *at = &semaphores[i];
    if (at->opens == 0) unused = i;
    if (at->opens == 0 || at->device != status.st_dev || at->ino != status.st_ino) continue;
    at->opens++;
    return (long)at->address;
  }
  if ((result = grow_table(&table, (unused + 1) * sizeof *semaphores)) < 0) return result;
  if ((result = map_directly(0, sizeof(sem_t), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0)) < 0) return result;
  semaphores[unused] = (struct semaphore){status.st_dev, status.st_ino, (sem_t *)result, 0};
  store_in_order();
  semaphores[unused].opens = 1;
  if (unused == count) count++;
  return result;
}

long open_own_semaphore(const char *name, int flags, mode_t mode, unsigned value) {
  char path[PATH_SIZE];
  long fd;
  path_of_semaphore(name, path);
  bool must_create = (flags & (O_CREAT | O_EXCL)) == (O_CREAT | O_EXCL);
  do {
    fd = must_create ? -ENOENT : SYS(openat, AT_FDCWD, path, O_RDWR | O_NOFOLLOW | O_CLOEXEC, 0);
    if (fd == -ENOENT && flags & O_CREAT) fd = create_semaphore(path, mode, value);
  } while (fd == -EEXIST && !must_create);
  if (fd < 0) return fd;
  lock();
  long address = map_semaphore(fd);
  unlock(0);
  SYS(close, fd);
  return address;
}

bool close_own_semaphore(sem_t *address) {
  if (count == 0) return false;
  lock();
  struct semaphore *at = semaphores, *end = at + count;
  while (at < end && (at->opens == 0 || at->address != address)) at++;
  if (at < end && --at->opens == 0) SYS(munmap, address, sizeof *address);
  unlock(0);
  return at < end;
}

long unlink_own_semaphore(const char *name) {
  char path[PATH_SIZE];
  long result = SYS(unlinkat, AT_FDCWD, path_of_semaphore(name, path), 0);
  return result == -EPERM ? -EACCES : result;
}
