/*
 * ftruncate, fallocate, read and write on an shm object. A mount's server sees these by itself, except for a read from
 * the kernel's cache and the errno of posix_fallocate. A check and the preload driver see them only here.
 */
#include "../state/state.h"

#include <pthread.h>

extern ssize_t __read_chk(int, void *, size_t, size_t), __pread_chk(int, void *, size_t, off_t, size_t);

/* clang-format off */
#define EACH_NEXT(X) \
  X(ftruncate) X(fallocate) X(posix_fallocate) X(read) X(pread) X(readv) X(preadv) X(preadv2) \
  X(__read_chk) X(__pread_chk) X(write) X(pwrite) X(writev) X(pwritev) X(pwritev2)
/* clang-format on */
DEFINE_NEXT(EACH_NEXT)

enum { WRITE_AND_WAIT = SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER };

/* Gives 0, or minus the errno of a refusal. */
static long admit_call(const struct question *call) {
  if (!(setup.traits & TRAIT_OBJECT_CALLS) || !is_on_mount(call->fd)) return 0;
  long result = lock_and_ask(call->fd, *call, &(struct answer){0});
  return result == -ENOTTY ? 0 : result;
}

static void describe_object(struct question *call, int64_t gains) {
  if (call_log != NULL) describe_for_call_log(call, is_object_descriptor(call->fd), gains);
}

static long record_on_object(const struct question *call, long result, const void *site) {
  if (call_log != NULL && call->kind == KIND_SHM) record_call(call, NULL, NULL, result, site);
  return result;
}

/* Whether it is an object whose size the preload driver must see to. */
static bool has_watched_size(int fd, struct located *file) {
  bool matters = board_has(BOARD_RESERVES) || may_judge_sizes() || !board_has(BOARD_NO_SLOTS);
  return *run_directory != '\0' && matters && locate_on_mount(fd, file);
}

static long resize(int fd, off_t length) {
  struct located file;
  long result = has_watched_size(fd, &file) ? resize_object(fd, &file, length, 0) : -ENOTTY;
  return result != -ENOTTY ? result : result_of(NEXT(ftruncate)(fd, length));
}

EXPORT int ftruncate(int fd, off_t length) {
  int saved = errno;
  be_ready();
  struct question call = {.op = OP_RESIZE, .fd = fd, .length = length};
  describe_object(&call, FACT_SIZED);
  /* A page that is still in the kernel's cache would be written back afterwards, with what was stored past the end. */
  if (setup.traits & TRAIT_CLEARS_TAIL && is_on_mount(fd)) SYS(sync_file_range, fd, 0, 0, WRITE_AND_WAIT);
  return finish(record_on_object(&call, resize(fd, length), __builtin_return_address(0)), saved);
}

/* 0 for a range that the kernel refuses. */
static int64_t end_of_range(int64_t offset, int64_t length) {
  return offset < 0 || length <= 0 || length > INT64_MAX - offset ? 0 : offset + length;
}

/* Whether it is an object whose size a rule could refuse to change. */
static bool has_judged_size(int fd, struct located *file) {
  return may_judge_sizes() && may_be_object(fd, "", file) && judges_size_of(file) && is_on_mount(fd);
}

/* Before a call that writes such an object up to `end`. The result is above 0 if the rules have allowed it to grow. */
static long admit_growth(int fd, const struct located *file, int64_t end) {
  return end > file->size && (SYS(fcntl, fd, F_GETFL) & O_ACCMODE) != O_RDONLY ? admit_size(fd, file, end) : 0;
}

/* After it. A later mapping that counts on the growth is then refused. */
static long note_failed_growth(int fd, int64_t end, long result) {
  if (result == -ENOSPC && *run_directory != '\0' && is_on_mount(fd)) report_no_space(fd, end, false);
  return result;
}

/*
 * An fallocate that can make a file grow. Where a rule judges that, it only takes the pages, and `run` changes the
 * size, so that no mapping can come in between. ENOTTY if the call is still to be made.
 */
static long allocate_by_rules(int fd, off_t offset, off_t length) {
  int64_t end = end_of_range(offset, length);
  struct located file;
  long admitted = has_judged_size(fd, &file) ? admit_growth(fd, &file, end) : 0;
  if (admitted < 0) return admitted;
  if (admitted == 0 || !can_be_left_to_run(&file, end)) return -ENOTTY;
  return SYS(fallocate, fd, FALLOC_FL_KEEP_SIZE, offset, length) == 0 ? grow_object(fd, end) : -ENOTTY;
}

/* Under the preload driver, the kernel would punch a hole in a pool, or in the empty file of a nested one. */
static bool is_in_pool(int fd) {
  struct located file;
  return board_has(BOARD_HAS_FIXED_SIZES) && locate_on_mount(fd, &file) && is_flagged(file.ino) &&
         lock_and_ask(fd, (struct question){.op = OP_TYPED_INFO}, &(struct answer){0}) >= 0;
}

EXPORT int fallocate(int fd, int mode, off_t offset, off_t length) {
  int saved = errno;
  be_ready();
  int64_t end = mode & FALLOC_FL_KEEP_SIZE ? 0 : end_of_range(offset, length);
  long result = mode & FALLOC_FL_PUNCH_HOLE && is_in_pool(fd) ? -ENOTSUP : -ENOTTY;
  if (!(mode & FALLOC_FL_PUNCH_HOLE) && has_judged_size(fd, &(struct located){0})) {
    pthread_testcancel();
    /* A disk has modes that tmpfs lacks, and one of them shrinks a file. */
    result = mode & ~FALLOC_FL_KEEP_SIZE ? -ENOTSUP : admit_call(&(struct question){.op = OP_FALLOCATE, .fd = fd});
    if (result >= 0) result = mode == 0 ? allocate_by_rules(fd, offset, length) : -ENOTTY;
  }
  if (result == -ENOTTY) result = note_failed_growth(fd, end, result_of(NEXT(fallocate)(fd, mode, offset, length)));
  return finish(result, saved);
}

EXPORT int posix_fallocate(int fd, off_t offset, off_t length) {
  int saved = errno;
  be_ready();
  struct question call = {.op = OP_FALLOCATE, .fd = fd, .length = length};
  describe_object(&call, 0);
  long result = admit_call(&call);
  if (result >= 0) result = allocate_by_rules(fd, offset, length);
  if (result == -ENOTTY)
    result = note_failed_growth(fd, end_of_range(offset, length), -NEXT(posix_fallocate)(fd, offset, length));
  record_on_object(&call, result, __builtin_return_address(0));
  errno = saved;
  return -result;
}

static long admit_transfer(struct question *call, off_t at) {
  /* The number may have gone to another file unseen, so the note alone does not make it an object. */
  if (call_log != NULL) describe_for_call_log(call, false, 0);
  if (at != AT_POSITION) call->facts |= FACT_POSITIONED;
  if (call->kind == KIND_SHM && call->op == OP_WRITE)
    call->offset = at != AT_POSITION ? at : SYS(lseek, call->fd, 0, SEEK_CUR);
  long result = admit_call(call);
  if (result < 0 || call->op != OP_WRITE || call->length <= 0) return result;
  struct located file;
  bool judges_all = board_has(BOARD_JUDGES_WRITES);
  if (!(judges_all || board_has(BOARD_HAS_FIXED_SIZES)) || !has_judged_size(call->fd, &file)) return 0;
  if (!judges_all && !is_flagged(file.ino)) return 0;
  if (call->flags & RWF_APPEND || SYS(fcntl, call->fd, F_GETFL) & O_APPEND) at = file.size;
  else if (at == AT_POSITION) at = SYS(lseek, call->fd, 0, SEEK_CUR);
  return admit_growth(call->fd, &file, end_of_range(at, call->length));
}

static size_t length_of(const struct iovec *parts, int count) {
  size_t length = 0;
  for (int i = 0; !is_bad_pointer(parts) && i < count && i < UIO_MAXIOV; i++) length += parts[i].iov_len;
  return length;
}

/* Most descriptors need no look. A mount's server sees the others' calls, but cannot tell pread from read. */
static bool is_watched(int operation, int fd, off_t at) {
  enum { OF_WRITES = BOARD_JUDGES_WRITES | BOARD_HAS_FIXED_SIZES };
  const struct board *board = setup.board;
  return notes_of(fd) & NOTE_OBJECT ||
         (board != NULL && board->flags & (operation == OP_WRITE ? OF_WRITES : BOARD_HAS_WINDOWS)) ||
         (setup.traits & TRAIT_OBJECT_CALLS && (at != AT_POSITION || *run_directory != '\0'));
}

#define TRANSFER_WITH(with, operation, parts, count, at, next)                                                         \
  if (!is_watched(operation, fd, at)) return next;                                                                     \
  int saved = errno;                                                                                                   \
  struct question call = {.op = operation, .fd = fd, .length = length_of(parts, count), .flags = with};                \
  long result = admit_transfer(&call, at);                                                                             \
  if (result >= 0) result = transfer_window(fd, operation == OP_WRITE, parts, count, at);                              \
  if (result == -ENOTTY) result = result_of(next);                                                                     \
  return finish(record_on_object(&call, result, __builtin_return_address(0)), saved)
#define TRANSFER(...) TRANSFER_WITH(0, __VA_ARGS__)
#define TRANSFER_BYTES(operation, bytes, at, next)                                                                     \
  TRANSFER(operation, (&(struct iovec){(void *)bytes, count}), 1, at, next)

EXPORT ssize_t read(int fd, void *into, size_t count) {
  TRANSFER_BYTES(OP_READ, into, AT_POSITION, NEXT(read)(fd, into, count));
}

EXPORT ssize_t pread(int fd, void *into, size_t count, off_t at) {
  TRANSFER_BYTES(OP_READ, into, at, NEXT(pread)(fd, into, count, at));
}

EXPORT ssize_t readv(int fd, const struct iovec *parts, int count) {
  TRANSFER(OP_READ, parts, count, AT_POSITION, NEXT(readv)(fd, parts, count));
}

EXPORT ssize_t preadv(int fd, const struct iovec *parts, int count, off_t at) {
  TRANSFER(OP_READ, parts, count, at, NEXT(preadv)(fd, parts, count, at));
}

EXPORT ssize_t preadv2(int fd, const struct iovec *parts, int count, off_t at, int flags) {
  TRANSFER(OP_READ, parts, count, at, NEXT(preadv2)(fd, parts, count, at, flags));
}

/* libc ends a program whose buffer is too small. */
EXPORT ssize_t __read_chk(int fd, void *into, size_t count, size_t size) {
  if (count > size) return NEXT(__read_chk)(fd, into, count, size);
  TRANSFER_BYTES(OP_READ, into, AT_POSITION, NEXT(__read_chk)(fd, into, count, size));
}

EXPORT ssize_t __pread_chk(int fd, void *into, size_t count, off_t at, size_t size) {
  if (count > size) return NEXT(__pread_chk)(fd, into, count, at, size);
  TRANSFER_BYTES(OP_READ, into, at, NEXT(__pread_chk)(fd, into, count, at, size));
}

EXPORT ssize_t write(int fd, const void *from, size_t count) {
  TRANSFER_BYTES(OP_WRITE, from, AT_POSITION, NEXT(write)(fd, from, count));
}

EXPORT ssize_t pwrite(int fd, const void *from, size_t count, off_t at) {
  TRANSFER_BYTES(OP_WRITE, from, at, NEXT(pwrite)(fd, from, count, at));
}

EXPORT ssize_t writev(int fd, const struct iovec *parts, int count) {
  TRANSFER(OP_WRITE, parts, count, AT_POSITION, NEXT(writev)(fd, parts, count));
}

EXPORT ssize_t pwritev(int fd, const struct iovec *parts, int count, off_t at) {
  TRANSFER(OP_WRITE, parts, count, at, NEXT(pwritev)(fd, parts, count, at));
}

EXPORT ssize_t pwritev2(int fd, const struct iovec *parts, int count, off_t at, int flags) {
  TRANSFER_WITH(flags & RWF_APPEND, OP_WRITE, parts, count, at, NEXT(pwritev2)(fd, parts, count, at, flags));
}

int ftruncate64(int, off64_t) ALIAS(ftruncate);
int fallocate64(int, int, off64_t, off64_t) ALIAS(fallocate);
int posix_fallocate64(int, off64_t, off64_t) ALIAS(posix_fallocate);
ssize_t pread64(int, void *, size_t, off64_t) ALIAS(pread);
ssize_t preadv64(int, const struct iovec *, int, off64_t) ALIAS(preadv);
ssize_t preadv64v2(int, const struct iovec *, int, off64_t, int) ALIAS(preadv2);
ssize_t __pread64_chk(int, void *, size_t, off64_t, size_t) ALIAS(__pread_chk);
ssize_t pwrite64(int, const void *, size_t, off64_t) ALIAS(pwrite);
ssize_t pwritev64(int, const struct iovec *, int, off64_t) ALIAS(pwritev);
ssize_t pwritev64v2(int, const struct iovec *, int, off64_t, int) ALIAS(pwritev2);

OWN_NAME(ftruncate);
OWN_NAME(fallocate);
