/* Locks the mutex at the start of an object, says how that went, and obeys each line: unlock, or spoil. Usage:
 * mutex_holder NAME */
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/mman.h>

int main(int argc, char **argv) {
  int fd = argc == 2 ? shm_open(argv[1], O_RDWR, 0) : -1;
  pthread_mutex_t *mutex = mmap(NULL, sizeof *mutex, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  if (mutex == MAP_FAILED) {
    perror("mutex_holder NAME");
    return 1;
  }
  int error = pthread_mutex_lock(mutex);
  dprintf(1, "%s", error == 0 ? "locked" : error == EOWNERDEAD ? "owner died" : "failed");
  if (getchar() != 's' && error == EOWNERDEAD) pthread_mutex_consistent(mutex);
  return pthread_mutex_unlock(mutex);
}
