/*
 * What the library's files share. It holds no rule: it asks the server, and carries out the answer.
 *
 * An allocator or a signal handler may call mmap, so nothing on that path allocates, and the lock is held with signals
 * blocked. Internal functions give a result that is not negative, or minus the errno.
 */
#ifndef MMAPFS_LIBRARY_H
#define MMAPFS_LIBRARY_H
#define _GNU_SOURCE
/* Either would rename or inline the functions that this library replaces. */
#undef _FORTIFY_SOURCE
#undef _FILE_OFFSET_BITS
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "protocol.h"

#define EXPORT __attribute__((visibility("default")))
/* The 64 form of a function: off_t has 64 bits on every machine that this builds for. */
#define ALIAS(name) __attribute__((alias(#name), visibility("default")))

/*
 * NEXT(name) is the function that one of ours replaces. Each is found at start-up, because dlsym is not safe in a signal
 * handler, or at first use if that is earlier.
 */
#define NEXT(name) ((__typeof__(&name))(next_##name ? next_##name : (next_##name = dlsym(RTLD_NEXT, #name))))
#define DECLARE_NEXT(name) static void *_Atomic next_##name;
#define FIND_NEXT(name) next_##name = dlsym(RTLD_NEXT, #name);
#define DEFINE_NEXT(EACH)                                    \
  EACH(DECLARE_NEXT)                                         \
  __attribute__((constructor)) static void find_next(void) { \
    int saved = errno;                                       \
    EACH(FIND_NEXT)                                          \
    dlerror();                                               \
    errno = saved;                                           \
  }

/* A system call, past libc and every interposer. */
#define SYS(name, ...) result_of(syscall(SYS_##name, __VA_ARGS__))

/* Older headers lack it. */
enum { SYS_CLOSE_RANGE = 436 };

static inline long result_of(long result) { return result == -1 ? -errno : result; }

/* next.c */
void *pass_mmap(void *addr, size_t length, int prot, int flags, int fd, off_t offset);
int pass_munmap(void *addr, size_t length);
int pass_mprotect(void *addr, size_t length, int prot);
int pass_msync(void *addr, size_t length, int flags);
void *pass_mremap(void *addr, size_t length, size_t new_length, int flags, void *wanted);

/* The same for an address that is a number, with the result of an internal function. */
#define PASS(name, addr, ...) result_of((long)pass_##name((void *)(addr), __VA_ARGS__))

/*
 * A musl program loads this library too, if it is started under `run`. It must find every symbol, so those of glibc
 * alone are weak. The library then passes every call on.
 */
extern const char *gnu_get_libc_version(void) __attribute__((weak));
static inline bool has_glibc(void) { return gnu_get_libc_version != NULL; }

/* For the library's own memory. */
static inline long map_directly(uintptr_t addr, size_t length, long prot, long flags, long fd, off_t offset) {
  return SYS(mmap, addr, length, prot, flags, fd, offset);
}

enum { ZEROES = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE };

static inline long map_zeroes(uintptr_t addr, size_t length, int prot, int flags) {
  return map_directly(addr, length, prot, ZEROES | flags, -1, 0);
}

/* One past the last page that a range touches. */
static inline uintptr_t end_of(uintptr_t addr, size_t length) {
  uintptr_t mask = (uintptr_t)getpagesize() - 1, end = (addr + length + mask) & ~mask;
  return end < addr || length > PTRDIFF_MAX ? ~mask : end;
}

/* lock.c */
void lock(void);
/* Ends a call: it unlocks, and gives `result`, or -1 with errno set. After a success errno is as it was at lock(). */
long unlock(long result);
bool is_vfork_child(void);

/* forks.c. Both need the lock. */
/* It differs from the last result if there may have been a fork since. */
unsigned fork_count(void);
void count_fork(void);

/* server.c. All but the first need the lock. */
bool opens_directly(const char *path);
bool find_mount(void);
/* Whether the mount is at /dev/shm. It needs no lock either. */
bool serves_dev_shm(void);
bool is_on_mount(int fd);
long open_in_mount(const char *directory, const char *name, int flags);
/* A refusal is a failure. So is a file that cannot be asked: ENOTTY. */
long ask(int fd, const struct question *question, struct answer *answer);
/* The same, on the call file if fd is -1, and with a survey if the server wants one. */
long consult(int fd, struct question *question, struct answer *answer);

/* apart.c */
long apart(long (*work)(void *), void *argument, int fd);

/* survey.c */
long survey(void *question);

/* regions.c: this process's mappings of the mount. All but the first need the lock. */
struct region {
  uintptr_t start, end;
  /* Of start: in the object or pool, and in the space that pools lie in. */
  int64_t offset, physical;
  int64_t ino;
  unsigned rights;
  int fd;
  unsigned fd_use;
  /* 0 if it holds no pool pages. */
  int anchor;
};
bool concerns_regions(const void *addr, size_t length);
size_t region_count(void);
long reserve_regions(size_t more);
/* The region that holds addr or is the first above it, if it starts below end. */
struct region *region_from(uintptr_t addr, uintptr_t end);
void add_region(const struct region *region);
/* Call after the range has been unmapped or replaced. */
void forget_regions(uintptr_t start, uintptr_t end);
void move_regions(uintptr_t from, size_t length, uintptr_t to, size_t new_length, bool keeps_original);

/* anchors.c: the one-page mappings that keep holds alive. */
long new_anchor(struct question *named);
/* An anchor that keeps an open file of the program's, and so its locks. 0 if there can be none. */
int anchor_descriptor(int fd);
/* The same from among the spares, or 0. */
int spare_anchor(struct question *named);
/* Takes back a spare that the server had no use for. */
void return_spare(int anchor);
void drop_spares(int fd);
void retain_anchor(int anchor);
void release_anchor(int anchor);
/* After releases: lets go of the whole hold if nothing uses it, or else of this region's pages. */
void trim_anchor(const struct region *gone);
/* Lets go of the hold if nothing uses it. */
void discard_anchor(int anchor);

/* templates.c: whole pools, mapped with no access, from which parts are copied. All need the lock. */
struct template_key {
  /* The descriptor that was asked, and what the answer said. */
  int64_t fd, ino, rights, file;
};
uintptr_t find_template(const struct template_key *key);
void keep_template(const struct template_key *key, int routed);
long copy_template(uintptr_t from, uintptr_t addr, size_t length, int prot);
void drop_templates(int fd);

/* descriptors.c */
bool is_known_foreign(int fd);
void note_foreign(int fd);
void note_opened(int fd);
/* Gives a number for this use of fd, which is_still_open checks. */
unsigned note_mapped(int fd, int64_t ino, unsigned rights);
/* As far as the calls that this library sees can tell. */
bool seems_open(int fd, unsigned use);
bool is_still_open(int fd, unsigned use);
bool has_other_device(int fd);

/* routes.c */
long routed_descriptor(int fd, int flags);

/* ranges.c */
void zero_regions(uintptr_t start, uintptr_t end, int fd);
#endif
