/*
 * Eight processes allocate, stamp, verify and free at random, while some are killed and replaced. Usage: pool_kills
 * KILLS. It needs the pools ram and ram/dma. It prints the blocks verified, and the bytes of ram that are not free at
 * the end.
 */
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096, WORKERS = 8, SLOTS = 6, MOST_PAGES = 8, BLOCKS_A_KILL = 40 };
static int pools[3];
static struct {
  atomic_long stamps, verified;
  atomic_int stop;
} * shared;

struct block {
  char *start;
  int pages;
  long stamp;
};

static long *word_of(const struct block *block, int page) { return (long *)(block->start + page * PAGE); }

static void allocate(struct block *block) {
  int pages = 1 + rand() % MOST_PAGES;
  char *start = mmap(NULL, pages * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, pools[rand() % 3], 0);
  assert(start != MAP_FAILED || errno == ENOMEM);
  if (start == MAP_FAILED) return;
  *block = (struct block){start, pages, ++shared->stamps};
  for (int page = 0; page < pages; page++) {
    assert(*word_of(block, page) == 0);
    *word_of(block, page) = block->stamp;
  }
}

/* Frees all of it, or only its end. */
static void release(struct block *block) {
  for (int page = 0; page < block->pages; page++) assert(*word_of(block, page) == block->stamp);
  int kept = rand() % 3 == 0 ? rand() % block->pages : 0;
  assert(munmap(block->start + kept * PAGE, (block->pages - kept) * PAGE) == 0);
  block->pages = kept;
  shared->verified++;
}

static pid_t start_worker(void) {
  unsigned seed = rand();
  pid_t pid = fork();
  if (pid != 0) return pid;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  srand(seed);
  struct block blocks[SLOTS] = {{0}};
  while (!shared->stop) {
    struct block *block = &blocks[rand() % SLOTS];
    (block->pages == 0 ? allocate : release)(block);
  }
  _exit(0);
}

static int end_of(pid_t pid) {
  int status;
  assert(waitpid(pid, &status, 0) == pid);
  return status;
}

static long bytes_held(void) {
  struct posix_typed_mem_info info;
  struct stat status;
  assert(posix_typed_mem_get_info(pools[0], &info) == 0 && fstat(pools[0], &status) == 0);
  return status.st_size - info.posix_tmi_length;
}

int main(int argc, char **argv) {
  assert(argc == 2);
  pools[0] = posix_typed_mem_open("/ram", O_RDWR, POSIX_TYPED_MEM_ALLOCATE_CONTIG);
  pools[1] = posix_typed_mem_open("/ram", O_RDWR, POSIX_TYPED_MEM_ALLOCATE);
  pools[2] = posix_typed_mem_open("/ram/dma", O_RDWR, POSIX_TYPED_MEM_ALLOCATE);
  shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  pid_t workers[WORKERS];
  for (int i = 0; i < WORKERS; i++) workers[i] = start_worker();
  for (int kills = atoi(argv[1]); kills > 0; kills--) {
    for (long enough = shared->verified + BLOCKS_A_KILL; shared->verified < enough; usleep(500)) {
      assert(waitpid(-1, NULL, WNOHANG) == 0);
    }
    pid_t *victim = &workers[rand() % WORKERS];
    assert(kill(*victim, SIGKILL) == 0 && end_of(*victim) == SIGKILL);
    *victim = start_worker();
  }
  shared->stop = 1;
  for (int i = 0; i < WORKERS; i++) assert(end_of(workers[i]) == 0);
  /* Whoever is reading a dead process's maps in /proc keeps its memory for that moment. */
  for (int tries = 0; tries < 1000 && bytes_held() > 0; tries++) usleep(10000);
  printf("%ld %ld\n", (long)shared->verified, bytes_held());
  return 0;
}
