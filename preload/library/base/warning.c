/* A line on the program's standard error, where that can do no harm. */
#include "base.h"

#include <poll.h>
#include <sys/stat.h>
#include <sys/uio.h>

/* A program that has closed its standard error can get that number for a file of data. */
static uint64_t first_standard_error;

static uint64_t standard_error(void) {
  struct stat status;
  return SYS(fstat, STDERR_FILENO, &status) < 0 ? 0 : mix(mix(1, status.st_dev), status.st_ino);
}

void note_standard_error(void) { first_standard_error = standard_error(); }

bool can_warn(void) {
  if (is_helper_thread() || standard_error() != first_standard_error) return false;
  /* A write to a pipe that has lost its reader would end the program. */
  struct pollfd errors = {STDERR_FILENO, POLLOUT, 0};
  SYS(ppoll, &errors, 1, &(struct timespec){0});
  return errors.revents == POLLOUT;
}

void write_warning(const char *const *words, int count) {
  struct iovec parts[count];
  for (int i = 0; i < count; i++) parts[i] = (struct iovec){(char *)words[i], strlen(words[i])};
  SYS(writev, STDERR_FILENO, parts, count);
}
