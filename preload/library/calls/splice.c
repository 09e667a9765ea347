/*
 * sendfile and splice. The server refuses them with EINVAL where the kernel would keep a copy of a mapped object
 * (fs/guards/cache_guard.ts). With O_DIRECT the kernel keeps none, and that flag changes nothing else for such a
 * descriptor. Under the preload driver they are EINVAL on a window, whose bytes the kernel does not have.
 */
#include "../state/state.h"

#include <sys/sendfile.h>
#include <sys/stat.h>

#define EACH_NEXT(X) X(sendfile) X(splice)
DEFINE_NEXT(EACH_NEXT)

struct transfer {
  int from, to;
  off_t *from_offset, *to_offset;
  size_t length;
  unsigned flags;
  bool needs_pipe;
};

static ssize_t by_sendfile(const struct transfer *call) {
  return NEXT(sendfile)(call->to, call->from, call->from_offset, call->length);
}

static ssize_t by_splice(const struct transfer *call) {
  return NEXT(splice)(call->from, call->from_offset, call->to, call->to_offset, call->length, call->flags);
}

/* Whether the call is EINVAL wherever its bytes come from. */
static bool is_invalid(const struct transfer *call) {
  enum { SPLICE_FLAGS = SPLICE_F_MOVE | SPLICE_F_NONBLOCK | SPLICE_F_MORE | SPLICE_F_GIFT };
  struct stat target;
  if (call->flags & ~SPLICE_FLAGS || (ssize_t)call->length < 0 || (call->from_offset != NULL && *call->from_offset < 0))
    return true;
  if (SYS(fstat, call->to, &target) == 0 && S_ISFIFO(target.st_mode)) return false;
  return call->needs_pipe || SYS(fcntl, call->to, F_GETFL) & O_APPEND;
}

/* The flag shows to other users of the descriptor, so it is set only where a server can have refused. */
static ssize_t transfer(ssize_t (*make)(const struct transfer *), const struct transfer *call) {
  int saved = errno;
  if (is_window(call->from) || is_window(call->to)) return finish(-EINVAL, 0);
  ssize_t result = make(call);
  if (result >= 0 || errno != EINVAL || *run_directory != '\0' || !is_on_mount(call->from) || is_invalid(call))
    return result;
  long flags, flags_after;
  /* Another thread that does the same can take the flag away too soon. */
  do {
    if ((flags = SYS(fcntl, call->from, F_GETFL)) < 0 || SYS(fcntl, call->from, F_SETFL, flags | O_DIRECT) < 0)
      return -1;
    result = result_of(make(call));
    flags_after = SYS(fcntl, call->from, F_GETFL);
    if (flags_after >= 0 && !(flags & O_DIRECT)) SYS(fcntl, call->from, F_SETFL, flags_after & ~O_DIRECT);
  } while (result == -EINVAL && !(flags_after & O_DIRECT));
  errno = result < 0 ? (int)-result : saved;
  return result < 0 ? -1 : result;
}

EXPORT ssize_t sendfile(int to, int from, off_t *offset, size_t length) {
  return transfer(by_sendfile, &(struct transfer){.from = from, .to = to, .from_offset = offset, .length = length});
}

EXPORT ssize_t splice(int from, off64_t *from_offset, int to, off64_t *to_offset, size_t length, unsigned flags) {
  return transfer(by_splice, &(struct transfer){from, to, from_offset, to_offset, length, flags, true});
}

ssize_t sendfile64(int, int, off64_t *, size_t) ALIAS(sendfile);
