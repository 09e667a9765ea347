/*
 * Races a shrink against the first mmap, many times. Usage: resize_race DIR ROUNDS SERVER_PID.
 * Prints how often the shrink won, lost, and cut the size that fstat had shown after mmap.
 *
 * The narrowest gap is where the kernel takes in the server's answer. So the mapping thread gets a processor to itself,
 * and most rounds aim its mmap at the moment when ftruncate returns. The others spread over the whole call.
 */
#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { SIZE = 8192 };
static atomic_int started, shrinking, finished;
static int fd, rounds, result;
static cpu_set_t allowed;
/* In nanoseconds, how long after the call of ftruncate mmap is called. Below 0, mmap goes first. */
static long lag;

static long now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000000L + time.tv_nsec;
}

static void spin(long nanoseconds) {
  for (long end = now() + nanoseconds; now() < end;) continue;
}

/* Pins a thread to the first or the last processor that is allowed. */
static void pin(pid_t thread, int last) {
  int chosen = -1;
  for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
    if (CPU_ISSET(cpu, &allowed) && (last || chosen < 0)) chosen = cpu;
  }
  cpu_set_t one;
  CPU_ZERO(&one);
  CPU_SET(chosen, &one);
  assert(sched_setaffinity(thread, sizeof one, &one) == 0);
}

static void *shrink(void *unused) {
  pin(0, 0);
  for (int round = 1; round <= rounds; round++) {
    while (started != round) sched_yield();
    shrinking = round;
    if (lag < 0) usleep(-lag / 1000);
    result = ftruncate(fd, SIZE / 2);
    finished = round;
  }
  return unused;
}

int main(int argc, char **argv) {
  assert(argc == 4 && chdir(argv[1]) == 0 && sched_getaffinity(0, sizeof allowed, &allowed) == 0);
  rounds = atoi(argv[2]);
  int won = 0, broken = 0;
  long edge = 20000;
  pthread_t thread;
  pthread_create(&thread, NULL, shrink, NULL);
  pin(atoi(argv[3]), 0);
  pin(0, 1);
  for (int round = 1; round <= rounds; round++) {
    struct stat seen, final;
    fd = open("raced", O_RDWR | O_CREAT | O_EXCL, 0600);
    assert(fd >= 0 && ftruncate(fd, SIZE) == 0 && fstat(fd, &seen) == 0);
    int aimed = round % 4 != 0;
    lag = aimed ? edge : rand() % (2 * edge) - edge / 2;
    started = round;
    while (shrinking != round) sched_yield();
    spin(lag);
    void *memory = mmap(NULL, SIZE, PROT_READ, MAP_SHARED, fd, 0);
    int early = finished != round;
    assert(memory != MAP_FAILED && fstat(fd, &seen) == 0);
    /* Large steps find the edge, however slow the mount is, and small ones stay on it. */
    long step = edge / (round < 100 ? 8 : 100);
    if (aimed) edge += early ? step : -step;
    if (edge > 100000000) edge = 100000000;
    while (finished != round) sched_yield();
    assert(fstat(fd, &final) == 0);
    won += result == 0;
    broken += final.st_size < seen.st_size;
    munmap(memory, SIZE);
    close(fd);
    unlink("raced");
  }
  printf("%d %d %d\n", won, rounds - won, broken);
  return 0;
}
