/*
 * shm_open, shm_unlink and named semaphores. Before 2.34, glibc's own shm_open passes over a /dev/shm that is not a
 * tmpfs, and uses /dev or /run.
 */
#define SEES_PATHS
#include "../state/state.h"

#include <limits.h>
#include <stdarg.h>
#include <sys/stat.h>

#define EACH_NEXT(X) X(shm_open) X(shm_unlink) X(sem_open) X(sem_close) X(sem_unlink)
DEFINE_NEXT(EACH_NEXT)

typedef char object_path[sizeof DEFAULT_ROOT + NAME_MAX + 1];

/* False for a name that libc refuses, since each version has its own errno for that. */
static bool path_of(const char *name, object_path path) {
  while (*name == '/') name++;
  if (*name == '\0' || strlen(name) > NAME_MAX || (strchr(name, '/') != NULL && !(setup.traits & TRAIT_NESTED_NAMES)))
    return false;
  char *bare = copy_text(path, DEFAULT_ROOT "/");
  for (strcpy(bare, name); (bare = strchr(bare, '/')) != NULL;) *bare = '\\';
  return true;
}

static struct question describe(int op, const char *name, int flags) {
  if (name == SHM_ANON) return (struct question){.op = op, .flags = flags, .facts = FACT_NAMELESS};
  struct question call = {
      .op = op, .flags = flags, .length = strnlen(name, PATH_MAX), .facts = *name == '/' ? FACT_SLASH : 0};
  object_path path;
  struct stat status;
  bool cares = flags & O_TRUNC && (call_log != NULL || setup.traits & TRAIT_NAMES);
  if (cares && path_of(name, path) && SYS(newfstatat, AT_FDCWD, REDIRECTED(AT_FDCWD, path), &status, 0) == 0 &&
      status.st_size > 0)
    call.facts |= FACT_SIZED;
  return call;
}

/* Makes a call on a name, if the rules allow it. */
static long on_name(int op, const char *name, int flags, unsigned value, long (*make)(const char *, int, void *),
                    void *more, const void *site) {
  int saved = errno;
  be_ready();
  struct question call = describe(op, name, flags);
  /* A build for another system would pass that system's SEM_VALUE_MAX. */
  call.value = value == SEM_VALUE_MAX ? 0 : value;
  struct answer answer;
  const char *text = name == SHM_ANON ? NULL : name;
  bool asks = setup.traits & TRAIT_NAMES && (setup.traits & TRAIT_SCOPE_ALL || serves_dev_shm());
  long result = asks ? consult_once(&call, text, &answer) : 0;
  if (result >= 0 || result == -ENOTTY) result = make(name, flags, more);
  if (call_log != NULL) record_call(&call, NULL, text, result, site);
  return finish(result, saved);
}

static long open_nameless(int flags, mode_t mode) {
  flags = (flags & O_ACCMODE) | O_TMPFILE | O_CLOEXEC;
  const char *otherwise = REDIRECTED(AT_FDCWD, DEFAULT_ROOT);
  lock();
  long fd = find_named_mount() ? create_in_mount(flags, mode) : SYS(openat, AT_FDCWD, otherwise, flags, mode);
  unlock(0);
  return fd;
}

static long open_named(const char *name, int flags, mode_t mode) {
  object_path path;
  if (flags & O_ANON) return -ENOTSUP;
  if (path_of(name, path) && (serves_dev_shm() || NEXT(shm_open) == NULL)) {
    const char *real = REDIRECTED(AT_FDCWD, path);
    long remaining = truncate_before_open(AT_FDCWD, real, flags | O_NOFOLLOW | O_CLOEXEC);
    /* Not by open, at which a thread can be cancelled. */
    long fd = remaining < 0 ? remaining : SYS(openat, AT_FDCWD, real, remaining, mode);
    return fd == -EISDIR ? -EINVAL : fd;
  }
  /* An old glibc has it in librt, which a program that links to this library may not have loaded. */
  return NEXT(shm_open) == NULL ? -EINVAL : result_of(NEXT(shm_open)(name, flags, mode));
}

static long open_object(const char *name, int flags, void *mode) {
  long fd = name == SHM_ANON ? open_nameless(flags, *(mode_t *)mode) : open_named(name, flags, *(mode_t *)mode);
  if (fd < 0) return fd;
  descriptor_ended(fd);
  if (call_log != NULL || setup.traits & TRAIT_OBJECT_CALLS) add_notes(fd, NOTE_OBJECT);
  if (call_log != NULL) describe_for_call_log(&(struct question){.fd = fd}, true, 0);
  return fd;
}

EXPORT int shm_open(const char *name, int flags, mode_t mode) {
  return on_name(OP_SHM_OPEN, name, flags, 0, open_object, &mode, __builtin_return_address(0));
}

static long unlink_object(const char *name, int flags, void *more) {
  (void)flags;
  (void)more;
  object_path path;
  if (name == SHM_ANON) return -EINVAL;
  if (path_of(name, path) && (serves_dev_shm() || NEXT(shm_unlink) == NULL)) {
    long result = SYS(unlinkat, AT_FDCWD, REDIRECTED(AT_FDCWD, path), 0);
    return result == -EPERM ? -EACCES : result;
  }
  return NEXT(shm_unlink) == NULL ? -EINVAL : result_of(NEXT(shm_unlink)(name));
}

EXPORT int shm_unlink(const char *name) {
  return on_name(OP_SHM_UNLINK, name, 0, 0, unlink_object, NULL, __builtin_return_address(0));
}

struct semaphore {
  mode_t mode;
  unsigned value;
  sem_t *opened;
};

static long open_semaphore(const char *name, int flags, void *more) {
  struct semaphore *semaphore = more;
  if (is_own_semaphore_name(name)) {
    long address = open_own_semaphore(name, flags, semaphore->mode, semaphore->value);
    if (address >= 0) semaphore->opened = (sem_t *)address;
    return address;
  }
  if (NEXT(sem_open) == NULL) return -ENOSYS;
  semaphore->opened = NEXT(sem_open)(name, flags, semaphore->mode, semaphore->value);
  return semaphore->opened == SEM_FAILED ? -errno : 0;
}

EXPORT sem_t *sem_open(const char *name, int flags, ...) {
  struct semaphore semaphore = {.opened = SEM_FAILED};
  va_list rest;
  va_start(rest, flags);
  if (flags & O_CREAT) {
    semaphore.mode = va_arg(rest, mode_t);
    semaphore.value = va_arg(rest, unsigned);
  }
  va_end(rest);
  on_name(OP_SEM_OPEN, name, flags, semaphore.value, open_semaphore, &semaphore, __builtin_return_address(0));
  return semaphore.opened;
}

EXPORT int sem_close(sem_t *semaphore) {
  if (close_own_semaphore(semaphore)) return 0;
  return NEXT(sem_close) == NULL ? finish(-EINVAL, 0) : NEXT(sem_close)(semaphore);
}

EXPORT int sem_unlink(const char *name) {
  be_ready();
  if (is_own_semaphore_name(name)) return finish(unlink_own_semaphore(name), errno);
  return NEXT(sem_unlink) == NULL ? finish(-ENOSYS, 0) : NEXT(sem_unlink)(name);
}
