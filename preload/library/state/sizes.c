/*
 * Changing an object's size under the preload driver, where no filesystem sees to the rules. `run` judges a change, and
 * makes it too, so that no mapping can come in between. Space is reserved here, by taking the pages.
 */
#include "state.h"

#include <sys/statfs.h>

static long ask_locked(int fd, struct question question, struct answer *answer) {
  lock();
  long result = ask(fd, &question, answer);
  unlock(0);
  return result;
}

long report_no_space(int fd, int64_t size, bool is_reservation) {
  ask_locked(fd, (struct question){.op = OP_NO_SPACE, .length = size, .flags = is_reservation}, &(struct answer){0});
  return -ENOSPC;
}

/* A filesystem that cannot allocate ahead reserves nothing, and `run` has said so. */
long reserve_pages(int fd, const struct located *file, int64_t size) {
  enum { LARGE = 1 << 20 };
  if (!board_has(BOARD_RESERVES) || size <= file->allocated) return 0;
  /* A disk would keep what a failed fallocate had taken, and be full. */
  struct statfs usage;
  bool is_bounded = size - file->allocated > LARGE && SYS(fstatfs, fd, &usage) == 0 && usage.f_blocks != 0;
  if (is_bounded && (uint64_t)(size - file->allocated) > usage.f_bavail * usage.f_bsize)
    return report_no_space(fd, size, true);
  int64_t from = file->allocated < file->size ? 0 : file->size;
  long result;
  do result = SYS(fallocate, fd, FALLOC_FL_KEEP_SIZE, from, size - from);
  while (result == -EINTR);
  return result == -ENOSPC || result == -EDQUOT || result == -ENOMEM ? report_no_space(fd, size, true) : 0;
}

long admit_size(int fd, int64_t size) {
  struct answer answer;
  long result = board_has(BOARD_JUDGES_RESIZES)
                    ? ask_locked(fd, (struct question){.op = OP_RESIZE, .length = size}, &answer)
                    : -ENOTTY;
  return result == -ENOTTY ? size : result < 0 ? result : answer.length;
}

long resize_object(int fd, const struct located *file, int64_t size, int64_t facts) {
  if (size > file->size) {
    long admitted = admit_size(fd, size), result = admitted < 0 ? admitted : reserve_pages(fd, file, admitted);
    if (result < 0) return result;
  }
  if (size < 0 || !(board_has(BOARD_JUDGES_RESIZES) || is_flagged(file->ino))) return -ENOTTY;
  return ask_locked(fd, (struct question){.op = OP_TRUNCATE, .length = size, .facts = facts}, &(struct answer){0});
}

struct by_path {
  int at, flags;
  const char *path;
  int64_t size;
};

static long open_and_resize(void *argument) {
  struct by_path *call = argument;
  struct located file;
  long fd = SYS(openat, call->at, call->path,
                O_WRONLY | O_NONBLOCK | O_CLOEXEC | (call->flags & (O_NOFOLLOW | O_DIRECTORY)), 0);
  if (fd < 0) return -ENOTTY;
  long result = locate_on_mount(fd, &file) ? resize_object(fd, &file, call->size, FACT_BY_PATH) : -ENOTTY;
  SYS(close, fd);
  return result;
}

long resize_by_path(int at, const char *path, int flags, int64_t size) {
  struct located file;
  if (*run_directory == '\0' || !may_be_object(at, path, &file)) return -ENOTTY;
  lock();
  long result = in_helper_thread(open_and_resize, &(struct by_path){at, flags, path, size}, at < 0 ? -1 : at);
  unlock(0);
  return result;
}
