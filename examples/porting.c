/*
 * Works on Linux, and makes three calls that other systems refuse. The report names them.
 *
 *   cc examples/porting.c -o porting
 *   mmapfs run --report porting.txt -- ./porting && cat porting.txt
 */
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

int main(void) {
  long page = sysconf(_SC_PAGESIZE);
  int fd = shm_open("/porting-example", O_RDWR | O_CREAT | O_EXCL, 0600);
  int works = fd >= 0 && ftruncate(fd, 2 * page) == 0 &&
              /* Only the header. */
              mmap(NULL, page, PROT_READ, MAP_SHARED, fd, 0) != MAP_FAILED &&
              /* With room to grow, and then the growth. */
              mmap(NULL, 4 * page, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0) != MAP_FAILED &&
              ftruncate(fd, 4 * page) == 0;
  if (!works) perror("porting");
  if (fd >= 0) shm_unlink("/porting-example");
  return !works;
}
