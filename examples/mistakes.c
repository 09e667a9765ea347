/* Four mistakes that Linux forgives. Try it under `mmapfs check`, and again when built with -DPORTABLE. */
#include <err.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

int main(void) {
#ifndef PORTABLE
  const char *name = "com.example.renderer.frame-buffers";
  long page = 4096;
#else
  const char *name = "/example.frames";
  long page = sysconf(_SC_PAGESIZE);
#endif
  int fd = shm_open(name, O_RDWR | O_CREAT | O_EXCL, 0600);
  if (fd < 0 || shm_unlink(name) < 0) err(1, "%s", name);
#ifndef PORTABLE
  if (ftruncate(fd, page) < 0) err(1, "the header");
#endif
  if (ftruncate(fd, 2 * page) < 0) err(1, "the frame");
  char *frame = mmap(NULL, page, PROT_READ | PROT_WRITE, MAP_SHARED, fd, page);
  if (frame == MAP_FAILED) err(1, "mmap");
  frame[0] = 1;
  return munmap(frame, page) < 0;
}
