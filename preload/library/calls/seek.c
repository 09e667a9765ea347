/* lseek. A check records it on an object, and a window has no holes, although its file is nothing else. */
#include "../state/state.h"

#define EACH_NEXT(X) X(lseek)
DEFINE_NEXT(EACH_NEXT)

__attribute__((noinline)) static void record_seek(const char *name, int fd, off_t offset, int whence,
                                                  const void *site) {
  struct question call = {.op = OP_OTHER, .fd = fd};
  describe_for_call_log(&call, false, 0);
  if (call.kind != KIND_SHM) return;
  int64_t origin = whence == SEEK_END ? call.size : whence == SEEK_CUR ? SYS(lseek, fd, 0, SEEK_CUR) : 0;
  call.length = (uint64_t)offset + origin;
  record_call(&call, name, NULL, 0, site);
}

__attribute__((noinline)) static off_t seek_in_window(int fd, off_t offset, int whence) {
  struct located file;
  if (!locate_on_mount(fd, &file) || offset < 0 || offset >= file.size) return finish(-ENXIO, 0);
  return NEXT(lseek)(fd, whence == SEEK_DATA ? offset : file.size, SEEK_SET);
}

#define DEFINE_LSEEK(name)                                                                                             \
  EXPORT off_t name(int fd, off_t offset, int whence) {                                                                \
    if (call_log != NULL && notes_of(fd) & NOTE_OBJECT)                                                                \
      record_seek(#name, fd, offset, whence, __builtin_return_address(0));                                             \
    bool looks_for_holes = whence == SEEK_DATA || whence == SEEK_HOLE;                                                 \
    return (looks_for_holes && is_window(fd) ? seek_in_window : NEXT(lseek))(fd, offset, whence);                      \
  }
DEFINE_LSEEK(lseek)
DEFINE_LSEEK(lseek64)
