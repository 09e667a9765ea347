/*
 * Threads, forks and a signal handler allocate from one pool at once, under an allocator that calls mmap. Each block
 * must arrive zeroed and keep its owner's mark. Usage: pool_stress ROUNDS.
 */
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096, THREADS = 3 };
static int pool, rounds;
static atomic_long marks, handled;

void *malloc(size_t size) {
  size_t *block = mmap(NULL, size + 16, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  *block = size;
  return block + 2;
}

void free(void *memory) {
  if (memory != NULL) munmap((size_t *)memory - 2, ((size_t *)memory)[-2] + 16);
}

void *calloc(size_t count, size_t size) {
  void *(*volatile allocate)(size_t) = malloc;
  return allocate(count * size);
}

void *realloc(void *memory, size_t size) {
  if (memory == NULL) return malloc(size);
  size_t *block = mremap((size_t *)memory - 2, ((size_t *)memory)[-2] + 16, size + 16, MREMAP_MAYMOVE);
  *block = size;
  return block + 2;
}

static void use_block(void) {
  long mark = ++marks * 100000 + getpid(), pages = 1 + mark % 4, step = PAGE / sizeof(long);
  errno = EDOM;
  volatile long *block = mmap(NULL, pages * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, pool, 0);
  assert(block != MAP_FAILED && errno == EDOM);
  for (long page = 0; page < pages; page++) {
    assert(block[page * step] == 0);
    block[page * step] = mark;
  }
  assert(munmap((void *)block, PAGE) == 0 && errno == EDOM);
  sched_yield();
  for (long page = 1; page < pages; page++) assert(block[page * step] == mark);
  assert(pages == 1 || munmap((void *)(block + step), (pages - 1) * PAGE) == 0);
}

static void on_alarm(int number) {
  int saved = errno;
  use_block();
  handled += number == SIGALRM;
  errno = saved;
}

static void *work(void *unused) {
  for (int round = 0; round < rounds; round++) {
    void *volatile memory = malloc(100);
    use_block();
    free(memory);
  }
  return unused;
}

int main(int argc, char **argv) {
  struct posix_typed_mem_info before, after;
  pthread_t threads[THREADS];
  assert(argc == 2 && (rounds = atoi(argv[1])) > 0);
  pool = posix_typed_mem_open("/ram", O_RDWR, POSIX_TYPED_MEM_ALLOCATE);
  assert(posix_typed_mem_get_info(pool, &before) == 0);
  signal(SIGALRM, on_alarm);
  setitimer(ITIMER_REAL, &(struct itimerval){{0, 20000}, {0, 1000}}, NULL);
  for (int i = 0; i < THREADS; i++) pthread_create(&threads[i], NULL, work, NULL);
  for (int round = 0, status; round < rounds / 5; round++) {
    if (fork() == 0) {
      use_block();
      _exit(0);
    }
    assert(wait(&status) > 0 && status == 0);
    /* The library never takes a number, even for a moment. */
    int next = dup(0);
    assert(next == pool + 1 && close(next) == 0);
  }
  for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
  signal(SIGALRM, SIG_IGN);
  assert(posix_typed_mem_get_info(pool, &after) == 0);
  puts(handled > 0 && after.posix_tmi_length == before.posix_tmi_length ? "ok" : "pages were lost, or no signal came");
  return 0;
}
