/*
 * Named semaphores, where a directory stands for /dev/shm. glibc's sem_open does not call the public open, so it cannot
 * be sent there. The files are as glibc makes them: one sem_t, under the name with "sem." before it.
 */
#include "state.h"

#include <limits.h>
#include <sys/stat.h>

/* Every open of one semaphore must give the same address. An entry is free while it has no opens. */
static struct semaphore {
  dev_t device;
  ino_t ino;
  sem_t *address;
  long opens;
} semaphores[65536];
static struct semaphore *semaphores_end = semaphores;

static long path_of_semaphore(const char *name, char path[PATH_MAX]) {
  while (*name == '/') name++;
  if (*name == '\0' || strchr(name, '/') != NULL) return -EINVAL;
  if (strlen(name) > NAME_MAX - strlen("sem.")) return -ENAMETOOLONG;
  join_paths(copy_text(path, shm_directory), "/sem.", name);
  return 0;
}

/* The name appears only once the semaphore is whole. Gives a descriptor. */
static long create_semaphore(const char *path, mode_t mode, unsigned value) {
  char draft[PATH_MAX];
  int64_t token = 0;
  sem_t initial = {0};
  if (((__typeof__(&sem_init))find_next("sem_init"))(&initial, true, value) < 0) return -EINVAL;
  SYS(getrandom, &token, 6, 0);
  put_number(copy_text(copy_text(draft, shm_directory), "/sem."), token);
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
  struct semaphore *at, *unused = semaphores_end;
  long result = SYS(fstat, fd, &status);
  if (result < 0) return result;
  for (at = semaphores; at < semaphores_end; at++) {
    if (at->opens == 0) unused = at;
    else if (at->device == status.st_dev && at->ino == status.st_ino) break;
  }
  if (at == semaphores_end) {
    if (unused == semaphores + sizeof semaphores / sizeof *semaphores) return -EMFILE;
    if ((result = map_directly(0, sizeof(sem_t), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0)) < 0) return result;
    *(at = unused) = (struct semaphore){status.st_dev, status.st_ino, (sem_t *)result, 0};
    if (at == semaphores_end) semaphores_end++;
    store_in_order();
  }
  at->opens++;
  return (long)at->address;
}

long open_own_semaphore(const char *name, int flags, mode_t mode, unsigned value) {
  char path[PATH_MAX];
  long fd = path_of_semaphore(name, path);
  if (fd < 0) return fd;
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
  lock();
  struct semaphore *at = semaphores;
  while (at < semaphores_end && (at->opens == 0 || at->address != address)) at++;
  bool is_own = at < semaphores_end;
  if (is_own && --at->opens == 0) SYS(munmap, address, sizeof *address);
  unlock(0);
  return is_own;
}

long unlink_own_semaphore(const char *name) {
  char path[PATH_MAX];
  long result = path_of_semaphore(name, path);
  if (result >= 0) result = SYS(unlinkat, AT_FDCWD, path, 0);
  return result == -EINVAL ? -ENOENT : result == -EPERM ? -EACCES : result;
}
