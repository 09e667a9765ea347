/*
 * Passes a frame to another process by its offset in a pool, with no copy.
 *
 *   cc examples/frame.c $(mmapfs cflags) -o frame
 *   mmapfs run --pool video=16M -- ./frame
 */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { FRAME = 640 * 480 };

static int fail(const char *what) {
  perror(what);
  return 1;
}

static int consume(int channel) {
  off_t offset;
  if (read(channel, &offset, sizeof offset) != sizeof offset) return 1;
  /* With no tflag, mmap takes the range that it is given. */
  int pool = posix_typed_mem_open("/video", O_RDONLY, 0);
  const char *frame = mmap(NULL, FRAME, PROT_READ, MAP_SHARED, pool, offset);
  if (frame == MAP_FAILED) return fail("map the frame");
  printf("the frame at offset %ld says: %s\n", (long)offset, frame);
  return 0;
}

static int produce(int channel) {
  int pool = posix_typed_mem_open("/video", O_RDWR, POSIX_TYPED_MEM_ALLOCATE_CONTIG);
  if (pool < 0) return fail("open the pool /video");
  char *frame = mmap(NULL, FRAME, PROT_READ | PROT_WRITE, MAP_SHARED, pool, 0);
  if (frame == MAP_FAILED) return fail("allocate a frame");
  strcpy(frame, "hello");
  off_t offset;
  size_t contiguous;
  int status;
  if (posix_mem_offset(frame, FRAME, &offset, &contiguous, &pool) != 0) return 1;
  if (write(channel, &offset, sizeof offset) != sizeof offset) return fail("send the offset");
  /* The pages are free once nobody maps them, so the producer keeps its mapping until the consumer is done. */
  return wait(&status) < 0 || status != 0;
}

int main(void) {
  int ends[2];
  if (pipe(ends) != 0) return fail("pipe");
  if (fork() != 0) return produce(ends[1]);
  close(ends[1]);
  return consume(ends[0]);
}
