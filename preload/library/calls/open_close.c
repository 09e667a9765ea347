/*
 * What is known of each descriptor, and the calls that open and close them.
 *
 * Asking the kernel where a file lives adds a third to an mmap, so "not on the mount" is remembered. It is forgotten
 * both when the number is closed and when it is given out again, so that one raw system call cannot make it wrong.
 */
#include "../base/base.h"

#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>

enum { MAX_KNOWN = 1 << 20 };
/* The low bits of an entry. The rest counts the times that the number has been closed. */
enum { UNKNOWN, FOREIGN, MAPPED, POOL, DEVICE, KIND_MASK = 7 };

static _Atomic unsigned entries[MAX_KNOWN];
/* No entry from here on is in use. */
static _Atomic int high_water;
static int open_devices;
static int64_t device_ino;

static unsigned entry_of(int fd) { return fd >= 0 && fd < high_water ? entries[fd] : UNKNOWN; }

static void set_kind(int fd, unsigned kind) {
  if (fd < 0 || fd >= MAX_KNOWN) return;
  for (int seen = high_water; seen <= fd && !atomic_compare_exchange_weak(&high_water, &seen, fd + 1);) continue;
  entries[fd] = (entries[fd] & ~KIND_MASK) | kind;
}

bool is_known_foreign(int fd) { return (entry_of(fd) & KIND_MASK) == FOREIGN; }

void note_foreign(int fd) {
  note_opened(fd);
  set_kind(fd, FOREIGN);
}

unsigned note_mapped(int fd, int64_t ino, unsigned rights) {
  bool overlays = rights & RIGHT_OVERLAYS;
  if (overlays && fd < MAX_KNOWN && (entry_of(fd) & KIND_MASK) != DEVICE) open_devices++;
  if (overlays) device_ino = ino;
  set_kind(fd, overlays ? DEVICE : rights & RIGHT_POOL ? POOL : MAPPED);
  return entry_of(fd);
}

bool seems_open(int fd, unsigned use) { return use != UNKNOWN && entry_of(fd) == use; }

bool is_still_open(int fd, unsigned use) { return entry_of(fd) == use && SYS(fcntl, fd, F_GETFD) >= 0; }

bool has_other_device(int fd) {
  struct stat status;
  return open_devices > 0 && SYS(fstat, fd, &status) == 0 && (int64_t)status.st_ino != device_ino;
}

/* Whatever the number stood for before is gone. */
void note_opened(int fd) {
  unsigned kind = entry_of(fd) & KIND_MASK;
  if (kind == UNKNOWN || (kind != FOREIGN && is_vfork_child())) return;
  entries[fd] = (entries[fd] | KIND_MASK) + 1;
  if (kind != POOL && kind != DEVICE) return;
  lock();
  if (kind == DEVICE) {
    zero_regions(0, UINTPTR_MAX, fd);
    open_devices--;
  }
  /* They would keep the mount busy. */
  drop_spares(fd);
  drop_templates(fd);
  unlock(0);
}

static int opened(int fd) {
  note_opened(fd);
  return fd;
}

static void note_closed_range(unsigned first, unsigned last) {
  for (unsigned fd = first; fd <= last && fd < (unsigned)high_water; fd++) note_opened(fd);
}

#define EACH_NEXT(X) \
  X(close) X(fclose) X(dup) X(dup2) X(dup3) X(open) X(openat) X(close_range) X(closefrom)
DEFINE_NEXT(EACH_NEXT)

EXPORT int close(int fd) {
  note_opened(fd);
  return NEXT(close)(fd);
}

EXPORT int fclose(FILE *stream) {
  int saved = errno;
  note_opened(fileno(stream));
  errno = saved;
  return NEXT(fclose)(stream);
}

EXPORT int close_range(unsigned first, unsigned last, int flags) {
  enum { ONLY_CLOSE_ON_EXEC = 4 };
  if (!(flags & ONLY_CLOSE_ON_EXEC)) note_closed_range(first, last);
  /* A program may find these two by dlsym, although its libc has neither. */
  return NEXT(close_range) != NULL ? NEXT(close_range)(first, last, flags) : syscall(SYS_CLOSE_RANGE, first, last, flags);
}

EXPORT void closefrom(int first) {
  note_closed_range(first < 0 ? 0 : first, ~0U);
  if (NEXT(closefrom) != NULL) NEXT(closefrom)(first);
  else syscall(SYS_CLOSE_RANGE, first < 0 ? 0 : first, ~0U, 0);
}

EXPORT int dup(int fd) { return opened(NEXT(dup)(fd)); }

EXPORT int dup2(int fd, int to) { return fd == to ? NEXT(dup2)(fd, to) : opened(NEXT(dup2)(fd, to)); }

EXPORT int dup3(int fd, int to, int flags) { return opened(NEXT(dup3)(fd, to, flags)); }

/* A file that is opened only to be read most likely will be, which is quicker through the kernel's cache. */
static int marked(const char *path, int flags) {
  return (flags & O_ACCMODE) != O_RDONLY && opens_directly(path) ? flags | O_ASYNC : flags;
}

static mode_t mode_argument(int flags, va_list rest) {
  return flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(rest, mode_t) : 0;
}

EXPORT int open(const char *path, int flags, ...) {
  va_list rest;
  va_start(rest, flags);
  mode_t mode = mode_argument(flags, rest);
  va_end(rest);
  return opened(NEXT(open)(path, marked(path, flags), mode));
}

EXPORT int openat(int directory, const char *path, int flags, ...) {
  va_list rest;
  va_start(rest, flags);
  mode_t mode = mode_argument(flags, rest);
  va_end(rest);
  return opened(NEXT(openat)(directory, path, marked(path, flags), mode));
}

int open64(const char *, int, ...) ALIAS(open);
int openat64(int, const char *, int, ...) ALIAS(openat);
