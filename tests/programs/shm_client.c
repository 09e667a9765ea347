/* An ordinary POSIX program: two processes count under a named semaphore, in a shm_open object. */
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <semaphore.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile long *count(int fd) {
  volatile long *total = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  sem_t *turn = sem_open("/turn", O_CREAT, 0600, 1);
  assert(total != MAP_FAILED && turn != SEM_FAILED);
  for (int i = 0; i < 20000; i++) {
    sem_wait(turn);
    ++*total;
    sem_post(turn);
  }
  return total;
}

int main(void) {
  int fd = shm_open("/counter", O_RDWR | O_CREAT | O_EXCL, 0600);
  assert(fd >= 0 && ftruncate(fd, 4096) == 0);
  if (fork() == 0) return !count(shm_open("/counter", O_RDWR, 0));
  volatile long *total = count(fd);
  wait(NULL);
  printf("%ld %s\n", *total, ftruncate(fd, 0) == -1 && errno == EPERM ? "frozen" : "resized");
  return shm_unlink("/counter") || sem_unlink("/turn");
}
