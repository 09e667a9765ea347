/* Questions that may need a survey: what lies at the addresses that a call names, from /proc. Few rules need that. */
#include "state.h"

struct progress {
  uintptr_t start, end;
  /* Everything from start up to here is data. */
  uintptr_t data_end;
  int64_t facts;
};

static const char *read_hex(const char *text, uintptr_t *value) {
  for (*value = 0; *text != '-' && *text != ' ' && *text != '\0'; text++) {
    *value = *value << 4 | (uintptr_t)(*text <= '9' ? *text - '0' : *text - 'a' + 10);
  }
  return text + 1;
}

static void consider(struct progress *progress, const char *line) {
  uintptr_t start, end;
  const char *permissions = read_hex(read_hex(line, &start), &end);
  if (end <= progress->start || start >= progress->end) return;
  bool is_ours = region_from(start, end) != NULL, is_shared = permissions[3] == 's';
  progress->facts |= FACT_OCCUPIED | (is_shared && !is_ours ? FACT_SHARED : 0);
  if (start <= progress->data_end && (is_ours || is_shared || permissions[1] == 'w')) progress->data_end = end;
}

static long survey(void *argument) {
  struct question *question = argument;
  uintptr_t start = question->addr;
  struct progress progress = {start, end_of(start, question->length), start, FACT_SURVEYED};
  long fd = SYS(openat, AT_FDCWD, "/proc/thread-self/maps", O_RDONLY | O_CLOEXEC, 0), count;
  if (fd < 0) return fd;
  char chunk[4096], line[64] = {0};
  size_t used = 0;
  while ((count = SYS(read, fd, chunk, sizeof chunk)) > 0) {
    for (long i = 0; i < count; i++) {
      if (used < sizeof line - 1) line[used++] = chunk[i];
      if (chunk[i] != '\n') continue;
      consider(&progress, line);
      used = 0;
    }
  }
  SYS(close, fd);
  question->facts |= progress.facts | (progress.data_end >= progress.end ? FACT_DATA_SPACE : 0);
  return count;
}

struct exchange {
  const struct question *question;
  struct answer *answer;
};

static long ask_call_file(void *argument) {
  struct exchange *exchange = argument;
  long fd = open_in_mount(CALL_FILE, "", O_RDONLY | O_CLOEXEC);
  if (fd < 0) return -ENOTTY;
  long result = ask(fd, exchange->question, exchange->answer);
  SYS(close, fd);
  return result;
}

long consult(int fd, struct question *question, struct answer *answer) {
  question->regions = region_count();
  for (;;) {
    long result = fd >= 0 ? ask(fd, question, answer) : apart(ask_call_file, &(struct exchange){question, answer}, -1);
    if (result < 0 || answer->status != STATUS_NEEDS_SURVEY) return result;
    if ((result = apart(survey, question, -1)) < 0) return result;
  }
}
