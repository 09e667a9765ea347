/*
 * What the library's files share. It holds no rule: it asks the server, and carries out the answer.
 *
 * An allocator or a signal handler may call mmap, so nothing on that path allocates, and the lock is held with signals
 * blocked. Internal functions give a result that is not negative, or minus the errno.
 */
#ifndef MMAPFS_BASE_H
#define MMAPFS_BASE_H
#define _GNU_SOURCE
/* Either would rename or inline the functions that this library replaces. */
#undef _FORTIFY_SOURCE
#undef _FILE_OFFSET_BITS
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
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
#define NEXT(name) ((__typeof__(&name))(next_##name || has_searched ? next_##name : find_next(#name)))
#define DECLARE_NEXT(name) static void *_Atomic next_##name;
#define FIND_NEXT(name) next_##name = find_next(#name);
#define DEFINE_NEXT(EACH)                                        \
  EACH(DECLARE_NEXT)                                             \
  static _Atomic bool has_searched;                              \
  __attribute__((constructor)) static void find_each_next(void) { \
    EACH(FIND_NEXT)                                              \
    has_searched = true;                                         \
  }

/* A system call, past libc and every interposer. */
#define SYS(name, ...) result_of(syscall(SYS_##name, __VA_ARGS__))

/* Older headers lack it. */
enum { SYS_CLOSE_RANGE = 436 };

static inline long result_of(long result) { return result == -1 ? -errno : result; }

/* next.c */
/* NULL if libc has no such function. */
void *find_next(const char *name);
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

/* The kernel's page size. getpagesize may tell the program another. */
size_t host_page(void);

/* One past the last page that a range touches. */
static inline uintptr_t end_of(uintptr_t addr, size_t length) {
  uintptr_t mask = host_page() - 1, end = (addr + length + mask) & ~mask;
  return end < addr || length > PTRDIFF_MAX ? ~mask : end;
}

static inline uint64_t mix(uint64_t hash, uint64_t word) {
  hash = (hash ^ word) * 0x9e3779b97f4a7c15;
  return hash ^ hash >> 29;
}

/* Writes a number that is not negative, and gives the end. */
static inline char *put_number(char *text, int64_t number) {
  if (number >= 10) text = put_number(text, number / 10);
  *text++ = '0' + number % 10;
  *text = '\0';
  return text;
}

/* Ends a call that holds no lock: it gives `result`, or -1 with errno set. */
static inline long finish(long result, int errno_before) {
  errno = result < 0 ? (int)-result : errno_before;
  return result < 0 ? -1 : result;
}

/* The child of a fork sees another thread's stores up to some point. This keeps the compiler from reordering them. */
static inline void store_in_order(void) { atomic_signal_fence(memory_order_seq_cst); }

/* One entry of a cache that needs no lock: an entry that two writers have torn matches no key. */
struct memo {
  _Atomic uint64_t check, value;
};

static inline bool recall(struct memo *memo, uint64_t key, uint64_t *value) {
  *value = atomic_load_explicit(&memo->value, memory_order_relaxed);
  return (atomic_load_explicit(&memo->check, memory_order_relaxed) ^ *value) == key;
}

static inline void remember(struct memo *memo, uint64_t key, uint64_t value) {
  memo->value = value;
  memo->check = key ^ value;
}

/* placement.c: where mappings go, on a system with larger pages or one that leaves room above them. */
struct layout {
  size_t page, room;
  /* Calls that count on the kernel's smaller pages must still work. */
  bool is_lenient;
};
/* All zero until it is set. */
extern struct layout layout;
/* mmap. `file_rest` is how many bytes a regular file has from the offset on, or -1. */
long place(uintptr_t addr, size_t length, int prot, int flags, int fd, off_t offset, int64_t file_rest);
/* The length of a range that a call names, up to the end of the page that the program believes in. */
size_t whole_length(uintptr_t addr, size_t length);
long unmap_whole(uintptr_t addr, size_t length);
long remap_whole(uintptr_t from, size_t length, size_t new_length, int flags, uintptr_t wanted);

/* lock.c */
void lock(void);
/* Ends a call: it unlocks, and gives `result`, or -1 with errno set. After a success errno is as it was at lock(). */
long unlock(long result);
bool is_vfork_child(void);
/* Makes the calling thread the holder, in place of one that waits for it. */
void adopt_lock(void);
/* Called with the lock, in the child of a fork that came while another thread held it. */
extern void (*repair_tables)(void);
/* getpid, with no system call. */
pid_t own_process(void);

/* forks.c */
/* It differs from the last result if there may have been a fork since. It needs the lock. */
unsigned fork_count(void);
void count_fork(void);

/* maps.c: /proc/self/maps. */
struct maps_line {
  uintptr_t start, end, offset, major, minor, ino;
  bool is_writable, is_shared;
  const char *path;
};
/* Calls `consider` for each line. It needs the lock. */
long read_maps(void (*consider)(const struct maps_line *, void *), void *argument);

/* modules.c */
/* Gives the address of some code within its program or library, and that file's name: "" for the program. 0 if it is in none. */
uintptr_t find_module(uintptr_t code, char *name, size_t size);

/* apart.c */
long apart(long (*work)(void *), void *argument, int fd);
#endif
