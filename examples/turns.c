/* Takes turns with turns.js. C has the odd numbers. */
#include <fcntl.h>
#include <linux/futex.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(int argc, char **argv) {
  int fd = argc == 2 ? shm_open(argv[1], O_RDWR, 0) : -1;
  atomic_int *count = mmap(NULL, sizeof *count, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  if (count == MAP_FAILED) {
    perror("turns NAME");
    return 1;
  }
  for (int turn = 1; turn < 10; turn += 2) {
    while (*count != turn) syscall(SYS_futex, count, FUTEX_WAIT, turn - 1, NULL);
    dprintf(1, "c %d\n", turn);
    ++*count;
    syscall(SYS_futex, count, FUTEX_WAKE, 1);
  }
  return 0;
}
