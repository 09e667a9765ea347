/* What the examples of the IBM i and QNX manuals do. Usage: manual_examples adjacent|update DIRECTORY */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static int file_with(const char *name, const char *text, long size) {
  int fd = open(name, O_RDWR | O_CREAT | O_TRUNC, 0600);
  if (fd < 0 || write(fd, text, strlen(text)) < 0 || pwrite(fd, "", 1, size - 1) < 0) err(1, "%s", name);
  return fd;
}

static char *mapped(char *addr, long length, int prot, int flags, int fd) {
  char *start = mmap(addr, length, prot, flags, fd, 0);
  if (start == MAP_FAILED) err(1, "mmap");
  return start;
}

/* Two files side by side. The example unmaps both pages twice. */
static int adjacent(void) {
  long page = sysconf(_SC_PAGESIZE);
  int one = file_with("one", "one", page), two = file_with("two", "two", page);
  char *first = mapped(NULL, page, PROT_READ, MAP_SHARED, one);
  unsigned char resident;
  if (mincore(first + page, page, &resident) == 0) errx(1, "the next page is in use");
  printf("%s %s\n", first, mapped(first + page, page, PROT_READ, MAP_SHARED | MAP_FIXED, two));
  return munmap(first, 2 * page) || munmap(first, 2 * page);
}

static int update(void) {
  char text[11];
  int fd = file_with("file", "AAAAAAAAAA", sizeof text);
  char *start = memset(mapped(NULL, sizeof text, PROT_READ | PROT_WRITE, MAP_SHARED, fd), 'B', 5);
  return msync(start, sizeof text, MS_SYNC) || close(fd) || read(open("file", O_RDONLY), text, sizeof text) < 0 ||
         puts(text) < 0;
}

int main(int argc, char **argv) {
  if (argc != 3 || chdir(argv[2]) < 0) return 2;
  return strcmp(argv[1], "adjacent") == 0 ? adjacent() : update();
}
