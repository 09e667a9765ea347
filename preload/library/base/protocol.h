/* The messages between the library and the server. shm/protocol/messages.ts and shm/protocol/layout.ts say what each part means. */
#ifndef MMAPFS_PROTOCOL_H
#define MMAPFS_PROTOCOL_H
#include <stdint.h>
#include <sys/ioctl.h>

#define ROOT_VARIABLE "MMAPFS_ROOT"
#define DIRECT_VARIABLE "MMAPFS_DIRECT"
#define DEFAULT_ROOT "/dev/shm"
#define CALL_FILE "/.mmapfs/call"
#define TYPED_DIRECTORY "/.mmapfs/typed/"
#define SOCKET_PREFIX "mmapfs-"

enum { PROTOCOL_VERSION = 1, MESSAGE_SIZE = 1024, EXTENTS_PER_ANSWER = 16 };

enum {
  OP_MAP = 1,
  OP_ROUTE,
  OP_PROTECT,
  OP_UNMAP,
  OP_SYNC,
  OP_REMAP,
  OP_TYPED_OPEN,
  OP_TYPED_INFO,
  OP_HOLD,
  OP_DROP,
  OP_EXTENTS,
  OP_RESIZE
};
enum {
  FACT_SURVEYED = 1,
  FACT_OCCUPIED = 2,
  FACT_DATA_SPACE = 4,
  FACT_SHARED = 8,
  FACT_OTHER_DEVICE = 16,
  FACT_GROWS = 32
};
enum { RIGHT_POOL = 8, RIGHT_ASKS = 16, RIGHT_OVERLAYS = 32, RIGHT_COPIES = 64, RIGHT_PARTIAL = 128 };
enum { STATUS_GRANTED, STATUS_REFUSED, STATUS_NEEDS_SURVEY, STATUS_NEEDS_HOLD };
enum { VIA_SELF, VIA_REOPEN_READ, VIA_REOPEN_WRITE, VIA_RECEIVE, VIA_NEEDS_SOCKET };

struct question {
  int64_t version, op, addr, length, prot, flags, fd, offset, position, facts, regions, rights, hold, secret, socket;
};

struct extent {
  int64_t file, offset, length, physical, pool_offset;
};

struct answer {
  int64_t status, error, addr, length, prot, flags, offset, lead, rights, via, device, ino, hold, secret;
  int64_t free, largest_run, total, count;
  struct extent extents[EXTENTS_PER_ANSWER];
};

union message {
  struct question question;
  struct answer answer;
  char bytes[MESSAGE_SIZE];
};

#define CALL_IOCTL _IOWR('M', 0xf5, union message)
#endif
