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

#ifdef __x86_64__
#define FIRST_VERSION "GLIBC_2.2.5"
#else
#define FIRST_VERSION "GLIBC_2.17"
#endif
/* glibc 2.34 moved these into libc under a new version. Every release has the first, so one build serves them all. */
#define USE_FIRST_VERSION(name) __asm__(".symver " #name "," #name "@" FIRST_VERSION)
USE_FIRST_VERSION(dlsym);
USE_FIRST_VERSION(dlvsym);
USE_FIRST_VERSION(dlerror);
USE_FIRST_VERSION(pthread_testcancel);
USE_FIRST_VERSION(_pthread_cleanup_push);
USE_FIRST_VERSION(_pthread_cleanup_pop);

/* A file whose functions must know where /dev/shm is defines SEES_PATHS first. calls/loading.c says what that is for.
 */
#ifdef SEES_PATHS
#define EXPORT __attribute__((visibility("default"), section("path_functions")))
#else
#define EXPORT __attribute__((visibility("default")))
#endif
/* Gives a replacement the name own_NAME too, which a program's function of the same name cannot take over. */
#define OWN_NAME(name) __asm__(".globl own_" #name "\n.hidden own_" #name "\n.set own_" #name "," #name)
/* The 64 form of a function: off_t has 64 bits on every machine that this builds for. */
#define ALIAS(name) __attribute__((alias(#name), visibility("default")))

/*
 * NEXT(name) is the function that one of ours replaces. Each is found at start-up, because dlsym is not safe in a
 * signal handler, or at first use if that is earlier.
 */
#define NEXT(name) ((__typeof__(&name))(next_##name || has_searched ? next_##name : find_next(#name)))
/* These constructors come before the library's others. */
#define FINDS_NEXT __attribute__((constructor(101)))
#define DECLARE_NEXT(name) static void *_Atomic next_##name;
#define FIND_NEXT(name) next_##name = find_next(#name);
#define DEFINE_NEXT(EACH)                                                                                              \
  EACH(DECLARE_NEXT)                                                                                                   \
  static _Atomic bool has_searched;                                                                                    \
  FINDS_NEXT static void find_each_next(void) {                                                                        \
    EACH(FIND_NEXT)                                                                                                    \
    has_searched = true;                                                                                               \
  }

/*
 * A function that takes at most six integers or pointers. Both machines pass those in registers, also to a variadic
 * function, so one definition can stand in for any such function.
 */
typedef long any_function(long, long, long, long, long, long);

/* A system call, past libc and every interposer, this library's own `syscall` among them. It leaves errno alone. */
#define SYS(name, ...) SIX_ARGUMENTS(SYS_##name, ##__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0)
#define SIX_ARGUMENTS(number, a, b, c, d, e, f, ...)                                                                   \
  call_kernel(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f))

/* As stpcpy. ThreadSanitizer watches libc's copies, and would report this library's buffers, whose lock it cannot see.
 */
static inline char *copy_text(char *to, const char *from) {
  while ((*to = *from++) != '\0') to++;
  return to;
}

/* As memmove, for the same reason. The count is a multiple of 8. */
static inline void move_words(void *to, const void *from, size_t count) {
  typedef uint64_t __attribute__((may_alias)) word;
  volatile word *target = to;
  const word *source = from;
  size_t words = count / sizeof(word);
  if ((uintptr_t)to < (uintptr_t)from) {
    for (size_t at = 0; at < words; at++) target[at] = source[at];
  } else {
    while (words-- > 0) target[words] = source[words];
  }
}

static inline long call_kernel(long number, long a, long b, long c, long d, long e, long f) {
#ifdef __x86_64__
  register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
  __asm__ volatile("syscall"
                   : "+a"(number)
                   : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                   : "rcx", "r11", "memory");
  return number;
#else
  register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b, x2 __asm__("x2") = c;
  register long x3 __asm__("x3") = d, x4 __asm__("x4") = e, x5 __asm__("x5") = f;
  __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5) : "memory");
  return x0;
#endif
}

/* Older headers lack it. */
#ifndef SYS_close_range
#define SYS_close_range 436
#endif

/* NULL, or so near it that it cannot be read. Any other bad pointer would take a system call to tell. */
static inline bool is_bad_pointer(const void *pointer) { return (uintptr_t)pointer + 4096 < 2 * 4096; }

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

/* host.c */
/* getauxval, by a name that this library does not replace. musl has only the usual one. */
extern unsigned long __getauxval(unsigned long) __attribute__((weak));
unsigned long auxiliary_value(unsigned long type);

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

/* The child of a fork sees another thread's writes up to some point. This keeps the compiler from reordering them. */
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

/* own_memory.c */
/* mmap, at a place of the library's choice. */
long map_own(size_t length, int prot, int flags, int fd);
/* An array that grows. Its earlier copies stay mapped, for those who read it without the lock. */
struct table {
  void *_Atomic entries;
  size_t bytes;
};
/* It needs the lock. New entries are zero. */
long grow_table(struct table *table, size_t bytes);

/* placement.c: where mappings go, on a system with larger pages or one that leaves a gap above them. */
struct layout {
  size_t page, gap_above;
  /* Calls that count on the kernel's smaller pages must still work. */
  bool is_lenient;
};
/* All zero until it is set. */
extern struct layout layout;
void set_lenient_layout(size_t page);
static inline bool has_large_pages(void) { return layout.page > host_page(); }
/* Takes aligned addresses, with the gap above them free. */
long reserve_aligned(size_t length, int flags);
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

/* log_memory.c: the mapping of the call log. */
/* NULL unless calls are recorded. Its header can always be used. */
extern struct call_log *call_log;
bool map_call_log(const char *path);
/* Whether the holder of the lock can use all of it. */
bool has_whole_log(void);
/* Lets a page be used without the lock from now on. False if it cannot be used. */
bool keep_log_page(const void *addr);
/* Makes a call while only the kept pages are mapped. It needs the lock. */
long without_unused_log(long (*call)(int), int argument);

/* forks.c */
/* It differs from the last result if there may have been a fork since. It needs the lock. */
unsigned fork_count(void);
void count_fork(void);

/* warning.c */
/* Call at start-up. */
void note_standard_error(void);
bool can_warn(void);
void write_warning(const char *const *words, int count);
/* Writes these strings as one line. */
#define WARN(...)                                                                                                      \
  ({                                                                                                                   \
    const char *const words_[] = {"mmapfs: ", __VA_ARGS__, "\n"};                                                      \
    write_warning(words_, sizeof words_ / sizeof *words_);                                                             \
  })

/* directory.c: the directory that stands for /dev/shm. */
/* "" if there is none. */
extern char shm_directory[];
/* Under the preload driver, the directory of `run`'s socket and board. Otherwise "". */
extern char run_directory[];
void read_directories(void);
/* Without `run`, says once that the directory is missing or cannot be written. */
void warn_if_directory_fails(void);
bool can_reach_directory(void);
/* After chroot, if it could be reached before. If the directory is outside the new root, /dev/shm is that root's own
 * from now on. */
void follow_new_root(void);
/*
 * If a path, taken from the directory `at`, leads into /dev/shm, the part after that. Otherwise NULL. `follows` is for
 * a call that follows a link at the end of its path, as /run/shm is.
 */
const char *below_dev_shm(int at, const char *path, bool follows);
/* If an absolute path without links is in `directory`, the part after that. Otherwise NULL. */
const char *below(const char *directory, const char *path);
/* The path to give the kernel in place of `path`. It lasts until the calling function returns. */
#define REDIRECTED(at, path) REDIRECTED_WITH(at, path, false)
#define REDIRECTED_WITH(at, path, follows)                                                                             \
  ({                                                                                                                   \
    const char *rest_ = *shm_directory != '\0' ? below_dev_shm(at, path, follows) : NULL;                              \
    rest_ == NULL ? (const char *)(path)                                                                               \
                  : join_paths(__builtin_alloca(strlen(shm_directory) + strlen(rest_) + 1), shm_directory, rest_);     \
  })
char *join_paths(char *into, const char *first, const char *second);
/* Turns a path that the kernel gave into the one that the program knows. False if it is the same, or would not fit. */
bool show_as_dev_shm(char *path, size_t size);
/* Writes the path by which /proc leads to an open file, and gives it. It takes at most LINK_SIZE bytes. */
enum { LINK_SIZE = 48 };
char *link_to_descriptor(int fd, char *into);
/* Opens the file behind a descriptor again. */
long reopen(int fd, int flags);
/* The path of an open file. False if it cannot be had. */
bool path_of_descriptor(int fd, char *path, size_t size);

/* maps.c: /proc/self/maps. */
struct maps_line {
  uintptr_t start, end, offset, major, minor, ino;
  bool is_writable, is_shared, is_stack;
  const char *path;
};
/* Calls `consider` for each line. It needs the lock. */
long read_maps(void (*consider)(const struct maps_line *, void *), void *argument);

/* modules.c */
/* This library's entry in the loader's list, or NULL without glibc. Call it at start-up. */
const struct link_map *own_module(void);
/* Gives the address of some code within its program or library, and that file's name: "" for the program. 0 if it is in
 * none. */
uintptr_t find_module(uintptr_t code, char *name, size_t size);

/* callers.c */
/* Call once, at start-up. */
void find_unwinder(void);
/* The first of `returns` is where a call in progress returns to. Fills in the same for as many of its callers as it
 * can. */
void find_callers(uintptr_t *returns, int most);

/* helper_thread.c */
long in_helper_thread(long (*work)(void *), void *argument, int fd);
bool is_helper_thread(void);
#endif
