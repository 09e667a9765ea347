/*
 * Races a shrink against the first mmap, many times. Usage: resize_race DIR ROUNDS.
 * Prints how often the shrink won, lost, and cut the size that fstat had shown after mmap.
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
#include <unistd.h>

enum { SIZE = 8192 };
static atomic_int started, finished;
static int fd, rounds, result;

static void *shrink(void *unused) {
  for (int round = 1; round <= rounds; round++) {
    while (started != round) sched_yield();
    for (volatile int spin = rand() % 20000; spin > 0; spin--) continue;
    result = ftruncate(fd, SIZE / 2);
    finished = round;
  }
  return unused;
}

int main(int argc, char **argv) {
  assert(argc == 3 && chdir(argv[1]) == 0);
  rounds = atoi(argv[2]);
  int won = 0, broken = 0;
  pthread_t thread;
  pthread_create(&thread, NULL, shrink, NULL);
  for (int round = 1; round <= rounds; round++) {
    struct stat seen, final;
    fd = open("raced", O_RDWR | O_CREAT | O_EXCL, 0600);
    assert(fd >= 0 && ftruncate(fd, SIZE) == 0 && fstat(fd, &seen) == 0);
    started = round;
    if (round % 4 == 0) usleep(rand() % 20000 / (rounds > 1000 ? 100 : 1));
    else for (volatile int spin = rand() % 100000; spin > 0; spin--) continue;
    void *memory = mmap(NULL, SIZE, PROT_READ, MAP_SHARED, fd, 0);
    assert(memory != MAP_FAILED && fstat(fd, &seen) == 0);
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
