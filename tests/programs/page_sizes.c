/* Correct uses of the page size, or with an argument some that assume 4 KiB. Usage: page_sizes [assume|aligned|ask] */
#define _GNU_SOURCE
#include <assert.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/shm.h>
#include <unistd.h>

static char *anonymous(size_t length) {
  return mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static char *segment(size_t size) {
  int id = shmget(IPC_PRIVATE, size, 0600);
  char *start = shmat(id, NULL, 0);
  shmctl(id, IPC_RMID, NULL);
  return start;
}

/* It never asks for the page size, and needs none. */
static void stay_aligned(void) {
  enum { CHUNK = 1 << 20 };
  for (size_t odd = 1; odd < 40000; odd += 4096) {
    char *small = anonymous(odd), *attached = segment(odd), *large = anonymous(2 * CHUNK);
    char *chunk = (char *)(((uintptr_t)large + CHUNK - 1) & -CHUNK);
    assert(mprotect(small, odd, PROT_READ) == 0 && mprotect(attached, odd, PROT_READ) == 0 && shmdt(attached) == 0);
    assert(mprotect(large + 65536, 65536, PROT_READ) == 0 && (chunk == large || munmap(large, chunk - large) == 0));
    assert(munmap(chunk + CHUNK, large + CHUNK - chunk) == 0 && mprotect(chunk + 65536, 65536, PROT_READ) == 0);
  }
}

static void ask(void) {
  size_t page = sysconf(_SC_PAGESIZE);
  unsigned char vector[8];
  for (int round = 0; round < 8; round++) {
    char *mapped = anonymous(3 * page), *allocated = valloc(page), *attached = segment(100);
    mapped[2 * page - 1] = attached[page - 1] = 1;
    assert(mincore(mapped, 3 * page, memset(vector, 9, sizeof vector)) == 0 && memcmp(vector, "\0\1\0\11", 4) == 0);
    assert((uintptr_t)allocated % page == 0 && (uintptr_t)attached % page == 0);
    assert(mprotect(allocated, page, PROT_READ | PROT_WRITE) == 0 && mprotect(attached, page, PROT_READ) == 0);
    assert(mprotect(mapped + page, page, PROT_NONE) == 0 && shmdt(attached) == 0);
  }
  printf("%zu\n", page);
}

int main(int argc, char **argv) {
  assert(argc == 2);
  if (strcmp(argv[1], "ask") == 0) ask();
  if (strcmp(argv[1], "aligned") == 0) stay_aligned();
  /* Each starts at another place in a page of 16 KiB. */
  for (int i = 0; i < 8 && strcmp(argv[1], "assume") == 0; i++)
    assert(mprotect(anonymous(69632) + 4096, 65536, PROT_READ) == 0);
  return 0;
}
