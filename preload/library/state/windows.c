/* Under the preload driver, the file of a nested pool or of an object in a pool has a size, and no bytes of its own. */
#include "state.h"

bool is_window(int fd) {
  struct located file;
  if (!board_has(BOARD_HAS_WINDOWS) || !may_be_object(fd, "", &file) || !is_flagged(file.ino) || !is_on_mount(fd))
    return false;
  long result = lock_and_ask(fd, (struct question){.op = OP_LOCATE}, &(struct answer){0});
  /* Any object may share a window's slot on the board. Once `run` has gone, only a pool is known, by its place. */
  return result == -ENOTTY ? is_in_control_directory(fd) : result >= 0;
}

struct transfer {
  int fd;
  bool writes;
  const struct iovec *parts;
  int count;
  off_t at;
};

/* Moves bytes up to the end of the first extent. Gives 0 at the end of the window. */
static long transfer_extent(const struct transfer *call, char *bytes, size_t length, off_t at) {
  struct answer answer;
  long result = ask(call->fd, &(struct question){.op = OP_LOCATE, .offset = at, .length = length}, &answer);
  if (result < 0) return result == -ENOTTY ? -EIO : result;
  if (answer.total == 0) return 0;
  const struct extent *extent = answer.extents;
  long pool = open_outermost_pool(extent->file, call->writes ? O_WRONLY : O_RDONLY);
  if (pool < 0) return pool;
  result = call->writes ? SYS(pwrite64, pool, bytes, extent->length, extent->offset)
                        : SYS(pread64, pool, bytes, extent->length, extent->offset);
  SYS(close, pool);
  return result;
}

static long transfer_parts(void *argument) {
  const struct transfer *call = argument;
  long done = 0;
  for (const struct iovec *part = call->parts; part < call->parts + call->count; part++) {
    for (size_t in_part = 0; in_part < part->iov_len;) {
      long moved = transfer_extent(call, (char *)part->iov_base + in_part, part->iov_len - in_part, call->at + done);
      if (moved <= 0) return done > 0 ? done : moved;
      in_part += moved;
      done += moved;
    }
  }
  return done;
}

/* A call that the kernel refuses for its descriptor or its arguments is left to the kernel. */
long transfer_window(int fd, bool writes, const struct iovec *parts, int count, off_t at) {
  if (!is_window(fd)) return -ENOTTY;
  long flags = SYS(fcntl, fd, F_GETFL), access = flags & O_ACCMODE;
  if (flags & O_PATH || (access != O_RDWR && access != (writes ? O_WRONLY : O_RDONLY))) return -ENOTTY;
  if (is_bad_pointer(parts) || count < 0 || count > UIO_MAXIOV || at < AT_POSITION) return -ENOTTY;
  lock();
  struct transfer call = {fd, writes, parts, count, at != AT_POSITION ? at : SYS(lseek, fd, 0, SEEK_CUR)};
  long result = in_helper_thread(transfer_parts, &call, fd);
  if (result > 0 && at == AT_POSITION) SYS(lseek, fd, call.at + result, SEEK_SET);
  warn_if_unheard();
  unlock(0);
  return result;
}
