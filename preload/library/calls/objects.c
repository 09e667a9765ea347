/*
 * ftruncate, posix_fallocate, read and write on an shm object. The server sees these by itself, except for a read from
 * the kernel's cache and the errno of posix_fallocate. A check has no server, and sees them here.
 */
#include "../state/state.h"

#include <sys/uio.h>

extern ssize_t __read_chk(int, void *, size_t, size_t), __pread_chk(int, void *, size_t, off_t, size_t);

#define EACH_NEXT(X) \
  X(ftruncate) X(posix_fallocate) X(read) X(pread) X(readv) X(__read_chk) X(__pread_chk) X(write) X(pwrite) X(writev)
DEFINE_NEXT(EACH_NEXT)

enum { WRITE_AND_WAIT = SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER };

/* Gives 0, or minus the errno of a refusal. */
static long ask_first(struct question *call) {
  if (!(setup.traits & TRAIT_OBJECT_CALLS) || !is_on_mount(call->fd)) return 0;
  struct answer answer;
  lock();
  long result = ask(call->fd, call, &answer);
  unlock(0);
  return result == -ENOTTY ? 0 : result;
}

static void describe(struct question *call, int64_t gains) {
  if (ledger != NULL) describe_for_ledger(call, is_object_descriptor(call->fd), gains);
}

static long conclude(const struct question *call, long result, const void *site) {
  if (ledger != NULL && call->kind == KIND_SHM) record_call(call, NULL, result, site);
  return result;
}

EXPORT int ftruncate(int fd, off_t length) {
  int saved = errno;
  be_ready();
  struct question call = {.op = OP_RESIZE, .fd = fd, .length = length};
  describe(&call, FACT_SIZED);
  /* A page that is still in the kernel's cache would be written back afterwards, with what was stored past the end. */
  if (setup.traits & TRAIT_CLEARS_TAIL && is_on_mount(fd)) SYS(sync_file_range, fd, 0L, 0L, (long)WRITE_AND_WAIT);
  return finish(conclude(&call, result_of(NEXT(ftruncate)(fd, length)), __builtin_return_address(0)), saved);
}

EXPORT int posix_fallocate(int fd, off_t offset, off_t length) {
  int saved = errno;
  be_ready();
  struct question call = {.op = OP_FALLOCATE, .fd = fd, .length = length};
  describe(&call, 0);
  long result = ask_first(&call);
  if (result >= 0) result = -NEXT(posix_fallocate)(fd, offset, length);
  conclude(&call, result, __builtin_return_address(0));
  errno = saved;
  return -result;
}

/* Only a descriptor from shm_open, or a copy of one, is looked at. Any other pays for one load. */
#define TRANSFER(operation, fd, count, next)                                            \
  if (!(notes_of(fd) & NOTE_OBJECT)) return next;                                       \
  int saved = errno;                                                                    \
  struct question call = {.op = operation, .fd = fd, .length = count};                  \
  describe_for_transfer(&call);                                                         \
  long result = ask_first(&call);                                                       \
  if (result >= 0) result = result_of(next);                                            \
  return finish(conclude(&call, result, __builtin_return_address(0)), saved)

/* The number may have gone to another file behind this library's back, so the note alone does not make it an object. */
static void describe_for_transfer(struct question *call) {
  if (ledger != NULL) describe_for_ledger(call, false, 0);
}

EXPORT ssize_t read(int fd, void *into, size_t count) { TRANSFER(OP_READ, fd, count, NEXT(read)(fd, into, count)); }

EXPORT ssize_t pread(int fd, void *into, size_t count, off_t at) { TRANSFER(OP_READ, fd, count, NEXT(pread)(fd, into, count, at)); }

EXPORT ssize_t readv(int fd, const struct iovec *parts, int count) { TRANSFER(OP_READ, fd, count, NEXT(readv)(fd, parts, count)); }

EXPORT ssize_t __read_chk(int fd, void *into, size_t count, size_t room) {
  TRANSFER(OP_READ, fd, count, NEXT(__read_chk)(fd, into, count, room));
}

EXPORT ssize_t __pread_chk(int fd, void *into, size_t count, off_t at, size_t room) {
  TRANSFER(OP_READ, fd, count, NEXT(__pread_chk)(fd, into, count, at, room));
}

EXPORT ssize_t write(int fd, const void *from, size_t count) { TRANSFER(OP_WRITE, fd, count, NEXT(write)(fd, from, count)); }

EXPORT ssize_t pwrite(int fd, const void *from, size_t count, off_t at) { TRANSFER(OP_WRITE, fd, count, NEXT(pwrite)(fd, from, count, at)); }

EXPORT ssize_t writev(int fd, const struct iovec *parts, int count) { TRANSFER(OP_WRITE, fd, count, NEXT(writev)(fd, parts, count)); }

int ftruncate64(int, off64_t) ALIAS(ftruncate);
int posix_fallocate64(int, off64_t, off64_t) ALIAS(posix_fallocate);
ssize_t pread64(int, void *, size_t, off64_t) ALIAS(pread);
ssize_t __pread64_chk(int, void *, size_t, off64_t, size_t) ALIAS(__pread_chk);
ssize_t pwrite64(int, const void *, size_t, off64_t) ALIAS(pwrite);
