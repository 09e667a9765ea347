/*
 * A correct program for the sanitizers and valgrind. Two threads use the same addresses in turn, each with mappings of
 * its own: anonymous memory, an object, and with an argument blocks of that pool. "race" and "overrun" make a mistake.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { SIZE = 1 << 20, PAGE = 4096, ALLOCATE = 1 };

/* Relaxed, so that it orders nothing in a sanitizer's eyes. */
static atomic_int turn;
static const char *pool, *mistake = "";
static int unguarded;

static void use(int fd, int flags) {
  char *memory = mmap((void *)0x7e9000000000, SIZE, PROT_READ | PROT_WRITE, flags, fd, 0);
  if (memory == MAP_FAILED) {
    perror("mmap");
    exit(1);
  }
  memory[0] = memory[PAGE] = 1;
  if (mprotect(memory, PAGE, PROT_READ) || munmap(memory, PAGE) || munmap(memory + PAGE, SIZE - PAGE)) exit(2);
}

static void *work(void *me) {
  while (atomic_load_explicit(&turn, memory_order_relaxed) != (long)me) usleep(1000);
  if (strcmp(mistake, "race") == 0) unguarded++;
  use(-1, MAP_PRIVATE | MAP_ANONYMOUS);
  int fd = shm_open("/checked", O_RDWR | O_CREAT, 0600);
  if (fd < 0 || shm_unlink("/checked") || ftruncate(fd, SIZE)) exit(3);
  use(fd, MAP_SHARED);
  if (pool != NULL) {
    int (*open_typed)(const char *, int, int) = dlsym(RTLD_DEFAULT, "posix_typed_mem_open");
    fd = open_typed(pool, O_RDWR, ALLOCATE);
    for (int i = 0; i < 3; i++) use(fd, MAP_SHARED);
  }
  if (strcmp(mistake, "race") == 0) unguarded++;
  atomic_fetch_add_explicit(&turn, 1, memory_order_relaxed);
  return NULL;
}

int main(int argc, char **argv) {
  if (argc > 1) pool = argv[1];
  if (argc > 2) mistake = argv[2];
  pthread_t threads[2];
  for (long i = 0; i < 2; i++) pthread_create(threads + i, NULL, work, (void *)i);
  for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
  volatile char *block = malloc(argc);
  if (strcmp(mistake, "overrun") == 0) block[argc] = 1;
  free((void *)block);
  return puts("done") < 0;
}
