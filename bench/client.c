/* The benchmark's client. Usage: client WORK DIR [COUNT]. It prints the seconds that one unit of the work takes. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <poll.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "measure.h"

enum { KIB = 1024, MIB = 1024 * 1024, BIG = 256 * MIB, SMALL = 64 * KIB, PAGE = 4096, REFUSED = 3 };

static const char *directory;
static char path[4096];
static char *memory;
static int fd;
static size_t piece;
/* For qshrmemctl=0: objects are mapped through a second, read-only open, and touched by loading. */
static int only_reads;

static long must(long result, const char *what) {
  if (result != -1) return result;
  int refused = errno == ENODEV || errno == EACCES;
  if (!refused) perror(what);
  unlink(path);
  exit(refused ? REFUSED : 1);
}

static void create(const char *kind, long number, size_t size) {
  snprintf(path, sizeof path, "%s/%s-%d-%ld", directory, kind, getpid(), number);
  fd = must(open(path, O_RDWR | O_CREAT | O_EXCL, 0600), "create");
  if (size > 0) must(ftruncate(fd, size), "ftruncate");
}

static void reopen_read_only(void) {
  close(fd);
  fd = must(open(path, O_RDONLY), "open");
}

static void map(size_t size, int writes) {
  memory = (char *)must((long)mmap(NULL, size, PROT_READ | (writes ? PROT_WRITE : 0), MAP_SHARED, fd, 0), "mmap");
}

static void destroy(size_t size) {
  munmap(memory, size);
  close(fd);
  unlink(path);
}

static void touch_new(size_t size, size_t touched) {
  static long number;
  create("new", number++, size);
  if (only_reads) reopen_read_only();
  map(size, !only_reads);
  for (volatile char *at = memory; at < memory + touched; at += PAGE) {
    if (only_reads) (void)*at;
    else *at = 1;
  }
}

static void cycle(void) {
  touch_new(SMALL, 1);
  destroy(SMALL);
}

static void rewrite(void) {
  static int value;
  memset(memory, ++value, piece);
}

static void read_piece(void) {
  static char buffer[MIB];
  static size_t at;
  must(pread(fd, buffer, piece, at), "pread");
  at = (at + piece) % (16 * MIB);
}

static void write_piece(void) {
  static _Alignas(PAGE) char buffer[MIB] = {1};
  static size_t at;
  must(pwrite(fd, buffer, piece, at), "pwrite");
  at = (at + piece) % (16 * MIB);
}

/* Always at the same offset, so that both copies stay in the processor's cache. */
static size_t misalignment;
static void write_cached(void) {
  static _Alignas(PAGE) char buffer[MIB + PAGE];
  if (buffer[0] == 0) memset(buffer, 1, sizeof buffer);
  must(pwrite(fd, buffer + misalignment, MIB, 0), "pwrite");
}

static void pass_turn(int to) {
  atomic_store((_Atomic int *)memory, to);
  syscall(SYS_futex, memory, FUTEX_WAKE, 1);
}

static int await_turn(int other) {
  while (atomic_load((_Atomic int *)memory) == other) syscall(SYS_futex, memory, FUTEX_WAIT, other, NULL);
  return atomic_load((_Atomic int *)memory);
}

static void ping(void) {
  pass_turn(1);
  await_turn(1);
}

static void map_pair(void) {
  munmap(mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE | (fd < 0 ? MAP_ANONYMOUS : 0), fd, 0), PAGE);
}

static void map_object_pair(void) {
  map(SMALL, !only_reads);
  munmap(memory, SMALL);
}

/* Lengths differ, so that a record of each distinct call would grow. */
static void map_many(long count) {
  for (long length = 1; length <= count; length++)
    munmap(mmap(NULL, length, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), length);
}

static void protect(void) {
  static int step;
  must(mprotect(memory, SMALL, step++ % 2 ? PROT_READ | PROT_WRITE : PROT_READ), "mprotect");
}

static void open_and_map(void) {
  fd = must(open("/proc/self/exe", O_RDONLY), "open");
  map_pair();
  close(fd);
}

static void stat_other(void) { must(stat("/usr/bin/env", &(struct stat){0}), "stat"); }

static void stat_relative(void) { must(stat(".", &(struct stat){0}), "stat"); }

static void open_other(void) { close(must(open("/usr/bin/env", O_RDONLY), "open")); }

static void resize(void) {
  static int step;
  must(ftruncate(fd, SMALL + step++ % 2 * PAGE), "ftruncate");
}

static void ask_free_space(void) { must(statfs(directory, &(struct statfs){0}), "statfs"); }

static void grow_too_far(void) {
  if (ftruncate(fd, 1L << 40) == 0) exit(1);
}

static double time_among_unlinked(void (*work)(void), long count) {
  for (long i = 0; i < count; i++) {
    touch_new(PAGE, 1);
    close(fd);
    unlink(path);
  }
  create("grown", 0, 0);
  return measure(work, 20);
}

static double time_rewrite(size_t size) {
  create("rewrite", 0, piece = size);
  map(size, 1);
  rewrite();
  return measure(rewrite, 1);
}

/* The mean or the slowest pass, over a time long enough for the kernel to write dirty pages back. */
static double time_long_rewrite(long seconds, int wants_slowest) {
  long count = 0;
  create("rewrite", 0, piece = BIG);
  map(BIG, 1);
  rewrite();
  double start = now(), slowest = 0;
  for (double before; (before = now()) - start < seconds; count++) {
    rewrite();
    if (now() - before > slowest) slowest = now() - before;
  }
  return wants_slowest ? slowest : (now() - start) / count;
}

/* Both sides share the first processor. On two, they sleep in some runs and never in others. */
static double time_futex(void) {
  cpu_set_t one;
  CPU_ZERO(&one);
  for (int cpu = 0; CPU_SET(cpu, &one), sched_setaffinity(0, sizeof one, &one) != 0; cpu++) continue;
  create("futex", 0, PAGE);
  map(PAGE, 1);
  if (fork() == 0) {
    while (await_turn(0) == 1) pass_turn(0);
    _exit(0);
  }
  double seconds = measure(ping, 100);
  pass_turn(2);
  wait(NULL);
  return seconds;
}

static double time_touch(void) {
  double start = now();
  touch_new(BIG, BIG);
  return now() - start;
}

static double time_read(size_t size) {
  static char ones[MIB];
  create("read", 0, 0);
  for (int i = 0; i < 16; i++) must(write(fd, memset(ones, 1, MIB), MIB), "write");
  reopen_read_only();
  piece = size;
  for (size_t done = 0; done < 16 * MIB; done += size) read_piece();
  return measure(read_piece, size == MIB ? 16 : 256);
}

static double time_write(size_t size) {
  create("write", 0, 0);
  piece = size;
  for (size_t done = 0; done < 16 * MIB; done += size) write_piece();
  return measure(write_piece, size == MIB ? 16 : 256);
}

/* A new server has not yet compiled its code. */
static double time_cycle(long warm_up_seconds) {
  for (double start = now(); now() - start < warm_up_seconds;) cycle();
  return measure(cycle, 20);
}

/* Not a time: the bytes of memory that a touched 64 KiB object takes. */
/* The mean. On a busy machine, most of the time is in a few long waits. */
static double time_cycles(long count) {
  double start = now();
  for (long i = 0; i < count; i++) cycle();
  return (now() - start) / count;
}

static double small_footprint(void) {
  struct stat status;
  touch_new(SMALL, 1);
  msync(memory, SMALL, MS_SYNC);
  fstat(fd, &status);
  return status.st_blocks * 512.0;
}

/* The longest that one of a stream of creates takes, with its unlink, until the input closes. */
static double slowest_create(void) {
  double slowest = 0;
  for (long number = 0; poll(&(struct pollfd){0, POLLIN, 0}, 1, 1) == 0; number++) {
    double start = now();
    create("small", number, PAGE);
    close(fd);
    unlink(path);
    if (now() - start > slowest) slowest = now() - start;
  }
  return slowest;
}

static double run(const char *work, long count) {
  if (strcmp(work, "rewrite") == 0) return time_rewrite(count > 0 ? count * MIB : BIG);
  if (strcmp(work, "long-rewrite") == 0) return time_long_rewrite(count, 0);
  if (strcmp(work, "slowest-rewrite") == 0) return time_long_rewrite(count, 1);
  if (strcmp(work, "stat") == 0) return measure(stat_other, 1000);
  if (strcmp(work, "stat-relative") == 0) return measure(stat_relative, 1000);
  if (strcmp(work, "open") == 0) return measure(open_other, 1000);
  if (strcmp(work, "statfs") == 0) return time_among_unlinked(ask_free_space, count);
  if (strcmp(work, "refused") == 0) return time_among_unlinked(grow_too_far, count);
  if (strcmp(work, "futex") == 0) return time_futex();
  if (strcmp(work, "touch") == 0) return time_touch();
  if (strcmp(work, "read") == 0) return time_read(count);
  if (strcmp(work, "cycles") == 0) return time_cycles(count);
  if (strcmp(work, "cycle") == 0) return time_cycle(count);
  if (strcmp(work, "write") == 0) return time_write(count);
  if (strcmp(work, "write-cached") == 0) {
    misalignment = count;
    create("write", 0, 0);
    write_cached();
    return measure(write_cached, 16);
  }
  if (strcmp(work, "map-object") == 0) {
    create("map", 0, SMALL);
    return measure(map_object_pair, 200);
  }
  if (strcmp(work, "protect") == 0) {
    touch_new(SMALL, 1);
    return measure(protect, 200);
  }
  if (strcmp(work, "slowest") == 0) return slowest_create();
  if (strcmp(work, "footprint") == 0) return small_footprint();
  if (strcmp(work, "resize") == 0) {
    create("resize", 0, SMALL);
    return measure(resize, 20);
  }
  if (strcmp(work, "map-anonymous") == 0) {
    fd = -1;
    return measure(map_pair, 1000);
  }
  if (strcmp(work, "map-file") == 0) {
    fd = must(open("/proc/self/exe", O_RDONLY), "open");
    return measure(map_pair, 1000);
  }
  if (strcmp(work, "open-and-map") == 0) return measure(open_and_map, 1000);
  if (strcmp(work, "map-many") == 0) {
    map_many(count);
    return 0;
  }
  if (strcmp(work, "populate") != 0) exit(2);
  for (long i = 0; i < count; i++) {
    create("idle", i, 0);
    close(fd);
  }
  path[0] = '\0';
  return 0;
}

int main(int argc, char **argv) {
  if (argc < 3) return 2;
  directory = argv[2];
  only_reads = getenv("ONLY_READS") != NULL;
  printf("%.9g\n", run(argv[1], argc > 3 ? atol(argv[3]) : 0));
  unlink(path);
  return 0;
}
