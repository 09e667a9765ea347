/*
 * Changing an object's size under the preload driver, where no filesystem sees to the rules. `run` judges a change, and
 * makes it too, so that no mapping can come in between. Space is reserved here, by taking the pages.
 */
#include "state.h"

#include <sys/resource.h>
#include <sys/statfs.h>

long report_no_space(int fd, int64_t size, bool is_reservation) {
  lock_and_ask(fd, (struct question){.op = OP_NO_SPACE, .length = size, .flags = is_reservation}, &(struct answer){0});
  return -ENOSPC;
}

static bool exceeds_room(const struct statfs *usage, int64_t bytes) {
  return usage->f_blocks != 0 && bytes > 0 && (uint64_t)bytes > usage->f_bavail * usage->f_bsize;
}

/* A filesystem that cannot allocate ahead reserves nothing, and `run` has said so. */
long reserve_pages(int fd, const struct located *file, int64_t from, int64_t to) {
  enum { LARGE = 1 << 20 };
  if (!board_has(BOARD_RESERVES) || from >= to || (to <= file->size && file->size <= file->allocated)) return 0;
  /* A disk would keep what a failed fallocate had taken, and be full. */
  struct statfs usage;
  /* Past the end, a file has only what was allocated ahead. */
  int64_t most_held = from < file->size ? file->allocated : file->allocated > from ? file->allocated - from : 0;
  int64_t least_missing = to - from - most_held;
  if (least_missing > LARGE && SYS(fstatfs, fd, &usage) == 0 && exceeds_room(&usage, least_missing))
    return report_no_space(fd, to, true);
  long result;
  do result = SYS(fallocate, fd, FALLOC_FL_KEEP_SIZE, from, to - from);
  while (result == -EINTR);
  return result == -ENOSPC || result == -EDQUOT || result == -ENOMEM ? report_no_space(fd, to, true) : 0;
}

bool may_judge_sizes(void) { return board_has(BOARD_JUDGES_RESIZES) || board_has(BOARD_HAS_FIXED_SIZES); }

bool judges_size_of(const struct located *file) {
  return board_has(BOARD_JUDGES_RESIZES) || (board_has(BOARD_HAS_FIXED_SIZES) && is_flagged(file->ino));
}

long admit_size(int fd, const struct located *file, int64_t size) {
  struct answer answer;
  long result =
      judges_size_of(file) ? lock_and_ask(fd, (struct question){.op = OP_RESIZE, .length = size}, &answer) : -ENOTTY;
  return result == -ENOTTY ? size : result < 0 ? result : answer.length;
}

/* The caller's own call may drop set-id bits, and is bound by its limit on the size of a file. */
bool can_be_left_to_run(const struct located *file, int64_t size) {
  struct rlimit limit;
  return !file->is_set_id &&
         (size <= file->size || SYS(prlimit64, 0, RLIMIT_FSIZE, NULL, &limit) < 0 || (rlim_t)size <= limit.rlim_cur);
}

long resize_object(int fd, const struct located *file, int64_t size, int64_t facts) {
  if (size < 0) return -ENOTTY;
  bool asks = board_has(BOARD_JUDGES_RESIZES) || is_flagged(file->ino), by_run = asks && can_be_left_to_run(file, size);
  long admitted = size > file->size || !by_run ? admit_size(fd, file, size) : size;
  if (admitted < 0) return admitted;
  if (asks && !by_run) return -ENOTTY;
  long result = size > file->size ? reserve_pages(fd, file, file->size, admitted) : 0;
  if (result < 0 || !by_run) return result < 0 ? result : -ENOTTY;
  return lock_and_ask(fd, (struct question){.op = OP_TRUNCATE, .length = size, .facts = facts}, &(struct answer){0});
}

long grow_object(int fd, int64_t size) {
  return lock_and_ask(fd, (struct question){.op = OP_TRUNCATE, .length = size, .facts = FACT_GROWS},
                      &(struct answer){0});
}

struct by_path {
  int at;
  const char *path;
  /* Those of the program's open, or O_WRONLY for truncate. */
  int flags;
  int64_t size;
  bool only_asks;
  /* What `find` gave. */
  long found;
};

/* Any other open of a file shows to inotify, breaks leases, and at its close can drop the program's fcntl locks. */
static long find(const struct by_path *call) {
  return SYS(openat, call->at, call->path, O_PATH | O_CLOEXEC | (call->flags & (O_NOFOLLOW | O_DIRECTORY)), 0);
}

/* It needs the rights that the program's own open needs, so that an open which is going to fail empties nothing. */
static long open_and_resize(void *argument) {
  struct by_path *call = argument;
  struct located file;
  long found = call->found >= 0 ? call->found : find(call);
  int access = (call->flags & O_ACCMODE) == O_WRONLY ? O_WRONLY : O_RDWR;
  int flags = access | O_NONBLOCK | O_CLOEXEC | (call->flags & (O_DIRECT | O_NOATIME));
  long fd = found >= 0 && locate_on_mount(found, &file) ? reopen(found, flags) : -ENOTTY;
  if (found >= 0 && found != call->found) SYS(close, found);
  if (fd < 0) return -ENOTTY;
  /* The kernel can refuse O_CREAT on another user's file, whatever its mode. */
  bool only_asks = call->only_asks || (call->flags & O_CREAT && file.owner != geteuid());
  long result = only_asks ? admit_size(fd, &file, call->size) : resize_object(fd, &file, call->size, FACT_BY_PATH);
  SYS(close, fd);
  return only_asks && result >= 0 ? -ENOTTY : result;
}

static bool lacks_room(const char *path, int64_t bytes) {
  struct statfs usage;
  return bytes > 0 && board_has(BOARD_RESERVES) && SYS(statfs, path, &usage) == 0 && exceeds_room(&usage, bytes);
}

/*
 * Where no rule can refuse and there is room, the file is not opened, and so its pages are left for a mapping to take.
 *
 * The path is followed in the caller's thread, whose descriptors it may name. If no number is free there, an open is
 * going to fail, and truncate is not.
 */
static long judge_by_path(struct by_path call) {
  struct located file;
  if (*run_directory == '\0' || call.size < 0 || !may_be_object(call.at, call.path, &file)) return -ENOTTY;
  if (!board_has(BOARD_JUDGES_RESIZES) && !is_flagged(file.ino) && !lacks_room(call.path, call.size - file.size))
    return -ENOTTY;
  lock();
  call.found = find(&call);
  bool goes_on = call.found >= 0 ? is_on_mount(call.found) : call.found == -EMFILE && !(call.flags & O_TRUNC);
  long result = goes_on ? in_helper_thread(open_and_resize, &call, call.found < 0 ? -1 : call.found) : -ENOTTY;
  if (call.found >= 0) SYS(close, call.found);
  warn_if_unheard();
  unlock(0);
  return result;
}

long resize_by_path(const char *path, int64_t size) {
  return judge_by_path((struct by_path){.at = AT_FDCWD, .path = path, .flags = O_WRONLY, .size = size});
}

/* O_EXCL keeps an open from an existing file only together with O_CREAT. */
static long judge_open(int at, const char *path, unsigned flags, bool only_asks) {
  bool makes_new_file = flags & O_CREAT && flags & O_EXCL;
  if (!(flags & O_TRUNC) || flags & O_PATH || makes_new_file || !may_judge_sizes()) return -ENOTTY;
  return judge_by_path((struct by_path){.at = at, .path = path, .flags = flags, .only_asks = only_asks});
}

unsigned flags_of_stream(const char *mode) {
  if (mode == NULL || *mode != 'w') return 0;
  return O_CREAT | O_TRUNC | (strchr(mode, '+') != NULL ? O_RDWR : O_WRONLY) | (strchr(mode, 'x') != NULL ? O_EXCL : 0);
}

long truncate_before_open(int at, const char *path, unsigned flags) {
  long result = judge_open(at, path, flags, false);
  return result == -ENOTTY ? flags : result < 0 ? result : flags & ~O_TRUNC;
}

long admit_truncating_open(int at, const char *path, unsigned flags) {
  long result = judge_open(at, path, flags, true);
  return result == -ENOTTY ? 0 : result;
}
