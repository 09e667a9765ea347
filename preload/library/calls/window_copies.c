/*
 * The calls that would take a window's bytes from its own empty file. Each fails as it does on a filesystem that lacks
 * it, so programs such as cp go on to read and write.
 */
#include "../state/state.h"

#include <linux/fs.h>

#define EACH_NEXT(X) X(copy_file_range) X(ioctl)
DEFINE_NEXT(EACH_NEXT)

EXPORT ssize_t copy_file_range(int from, off64_t *from_offset, int to, off64_t *to_offset, size_t length,
                               unsigned flags) {
  if (is_window(from) || is_window(to)) return finish(-EXDEV, 0);
  return NEXT(copy_file_range)(from, from_offset, to, to_offset, length, flags);
}

EXPORT int replaced_ioctl(int fd, unsigned long request, long argument) __asm__("ioctl");
int replaced_ioctl(int fd, unsigned long request, long argument) {
  if (request == FICLONE && (is_window(fd) || is_window(argument))) return finish(-ENOTSUP, 0);
  return NEXT(ioctl)(fd, request, argument);
}

OWN_NAME(copy_file_range);
