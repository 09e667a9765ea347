/* What /proc says of this process's addresses. Few calls need that. */
#include "state.h"

#include <sys/sysmacros.h>

struct line {
  uintptr_t start, end, offset, major, minor, ino;
  bool is_writable, is_shared;
};

struct reading {
  void (*consider)(const struct line *, void *);
  void *argument;
};

static const char *read_number(const char *text, int base, uintptr_t *value) {
  for (*value = 0; (*text >= '0' && *text <= '9') || (*text >= 'a' && *text <= 'f'); text++) {
    *value = *value * base + (uintptr_t)(*text <= '9' ? *text - '0' : *text - 'a' + 10);
  }
  return text + 1;
}

static struct line parse(const char *text) {
  struct line line;
  text = read_number(read_number(text, 16, &line.start), 16, &line.end);
  line.is_writable = text[1] == 'w';
  line.is_shared = text[3] == 's';
  read_number(read_number(read_number(read_number(text + 5, 16, &line.offset), 16, &line.major), 16, &line.minor), 10, &line.ino);
  return line;
}

static long read_maps(void *argument) {
  struct reading *reading = argument;
  long fd = SYS(openat, AT_FDCWD, "/proc/thread-self/maps", O_RDONLY | O_CLOEXEC, 0), count;
  if (fd < 0) return fd;
  char chunk[4096], text[128] = {0};
  size_t used = 0;
  while ((count = SYS(read, fd, chunk, sizeof chunk)) > 0) {
    for (long i = 0; i < count; i++) {
      if (used < sizeof text - 1) text[used++] = chunk[i];
      if (chunk[i] != '\n') continue;
      struct line line = parse(text);
      reading->consider(&line, reading->argument);
      used = 0;
    }
  }
  SYS(close, fd);
  return count;
}

struct progress {
  uintptr_t start, end;
  /* Everything from start up to here is data. */
  uintptr_t data_end;
  int64_t facts;
};

static void consider_target(const struct line *line, void *argument) {
  struct progress *progress = argument;
  if (line->end <= progress->start || line->start >= progress->end) return;
  const struct region *region = region_from(line->start, line->end);
  bool is_ours = region != NULL && region->fd >= 0;
  progress->facts |= FACT_OCCUPIED | (line->is_shared && !is_ours ? FACT_SHARED : 0);
  if (line->start <= progress->data_end && (is_ours || line->is_shared || line->is_writable)) progress->data_end = line->end;
}

long survey(struct question *question) {
  uintptr_t start = question->addr;
  struct progress progress = {start, end_of(start, question->length), start, FACT_SURVEYED};
  long result = apart(read_maps, &(struct reading){consider_target, &progress}, -1);
  question->facts |= progress.facts | (progress.data_end >= progress.end ? FACT_DATA_SPACE : 0);
  return result;
}

/* The region's start is the address that is looked for. It takes in the mappings above that continue it. */
static void consider_quiet(const struct line *line, void *argument) {
  struct region *found = argument;
  if (!is_mount_device(makedev(line->major, line->minor))) return;
  int64_t offset = line->offset + (found->start - line->start);
  if (line->start <= found->start && found->start < line->end) *found = (struct region){found->start, line->end, offset, .ino = line->ino, .fd = -1};
  else if (line->start == found->end && (int64_t)line->ino == found->ino && offset == found->offset) found->end = line->end;
}

bool find_quiet_mapping(uintptr_t addr, struct region *found) {
  *found = (struct region){.start = addr};
  if (setup.board != NULL) apart(read_maps, &(struct reading){consider_quiet, found}, -1);
  return found->ino != 0;
}
