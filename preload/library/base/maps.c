/* Reading /proc/self/maps. */
#include "base.h"

struct reading {
  void (*consider)(const struct maps_line *, void *);
  void *argument;
};

static const char *read_number(const char *text, int base, uintptr_t *value) {
  for (*value = 0; (*text >= '0' && *text <= '9') || (*text >= 'a' && *text <= 'f'); text++) {
    *value = *value * base + (uintptr_t)(*text <= '9' ? *text - '0' : *text - 'a' + 10);
  }
  return text + 1;
}

static struct maps_line parse(const char *text) {
  struct maps_line line;
  text = read_number(read_number(text, 16, &line.start), 16, &line.end);
  line.is_writable = text[1] == 'w';
  line.is_shared = text[3] == 's';
  text = read_number(read_number(read_number(text + 5, 16, &line.offset), 16, &line.major), 16, &line.minor);
  line.path = strchrnul(read_number(text, 10, &line.ino) - 1, '/');
  line.is_stack = *line.path == '\0' && strstr(text, "[stack]") != NULL;
  return line;
}

static long read_lines(void *argument) {
  struct reading *reading = argument;
  long fd = SYS(openat, AT_FDCWD, "/proc/thread-self/maps", O_RDONLY | O_CLOEXEC, 0), count;
  if (fd < 0) return fd;
  char chunk[4096], text[512];
  size_t used = 0;
  while ((count = SYS(read, fd, chunk, sizeof chunk)) > 0) {
    for (long i = 0; i < count; i++) {
      if (chunk[i] != '\n') {
        if (used < sizeof text - 1) text[used++] = chunk[i];
        continue;
      }
      text[used] = '\0';
      struct maps_line line = parse(text);
      reading->consider(&line, reading->argument);
      used = 0;
    }
  }
  SYS(close, fd);
  return count;
}

long read_maps(void (*consider)(const struct maps_line *, void *), void *argument) {
  return in_helper_thread(read_lines, &(struct reading){consider, argument}, -1);
}
