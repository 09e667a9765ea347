/* What a rule may know of a call. */
#include "state.h"

#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <termios.h>

static int kind_of(int fd, mode_t mode) {
  if (S_ISREG(mode)) return KIND_FILE;
  return S_ISCHR(mode) && SYS(ioctl, fd, TCGETS, &(struct termios){0}) < 0 ? KIND_DEVICE : KIND_OTHER;
}

uint64_t describe_file(struct question *call) {
  struct statx status;
  int fd = call->fd;
  if (fd < 0 || SYS(statx, fd, "", AT_EMPTY_PATH, STATX_TYPE | STATX_SIZE | STATX_INO, &status) < 0) return 0;
  call->kind = kind_of(fd, status.stx_mode);
  call->size = status.stx_size;
  if (status.stx_attributes & STATX_ATTR_APPEND) call->facts |= FACT_APPEND_ONLY;
  if (call->size > 0) call->facts |= FACT_SIZED;
  if (call->kind == KIND_DEVICE) {
    long position = SYS(lseek, fd, 0L, SEEK_CUR);
    call->position = position < 0 ? 0 : position;
  }
  return mix(mix(1, makedev(status.stx_dev_major, status.stx_dev_minor)), status.stx_ino);
}

void describe_access(struct question *call) {
  long flags = call->kind == KIND_NONE ? O_PATH : SYS(fcntl, (int)call->fd, F_GETFL), mode = flags & O_ACCMODE;
  if (flags < 0 || flags & O_PATH) call->kind = KIND_NONE;
  else
    call->facts |= (mode == O_RDONLY || mode == O_RDWR ? FACT_READABLE : 0) |
                   (mode == O_WRONLY || mode == O_RDWR ? FACT_WRITABLE : 0);
}

/* A lock is mandatory on a file that is set-group-ID and that its group may not execute. */
void describe_lock(struct question *call) {
  struct flock held = {.l_type = F_WRLCK};
  struct stat status;
  if (SYS(fcntl, (int)call->fd, F_GETLK, &held) < 0 || held.l_type == F_UNLCK) return;
  if (SYS(fstat, (int)call->fd, &status) == 0 && (status.st_mode & (S_ISGID | S_IXGRP)) == S_ISGID)
    call->facts |= FACT_LOCKED;
}

/* The end of all addresses. */
#ifdef __aarch64__
#define ADDRESS_LIMIT (1ULL << 48)
#else
#define ADDRESS_LIMIT ((1ULL << 47) - LARGE_PAGE)
#endif

static uint64_t class_of(uint64_t value, uint64_t page) {
  return (value == 0) | ((value & (page - 1)) != 0) << 1 | (value % LARGE_PAGE != 0) << 2;
}

/* The same for two values unless a power of two lies between them, or is one of them. */
static uint64_t magnitude_of(uint64_t value) {
  return value == 0 ? 0 : 2 * (64 - __builtin_clzll(value)) - ((value & (value - 1)) == 0);
}

uint64_t shape_of(const struct question *call) {
  uint64_t page = host_page(), addr = call->addr, length = call->length, offset = call->offset, size = call->size;
  uint64_t classes = class_of(addr, page) | class_of(length, page) << 3 | (uint64_t)(call->fd == -1) << 6 |
                     call->kind << 7 | call->op << 10;
  uint64_t magnitudes = magnitude_of(addr) | magnitude_of(length) << 8 | magnitude_of(size) << 16;
  /* These questions have an inode number in the offset's place. */
  if (call->op >= OP_PROTECT && call->op <= OP_REMAP) offset = 0;
  else {
    uint64_t end = offset + length;
    classes |= class_of(offset, page) << 16 | class_of(addr - offset, page) << 19 |
               class_of(call->position + offset, page) << 22;
    classes |= (length == size) << 25 | (end > size) << 26 | (end > ((size + page - 1) & -page)) << 27;
    classes |= (end > ((size + LARGE_PAGE - 1) & -(uint64_t)LARGE_PAGE)) << 28;
    magnitudes |= magnitude_of(offset) << 24 | magnitude_of(call->regions) << 32;
  }
  if (call->op == OP_MAP && call->flags & MAP_ANONYMOUS) classes |= (uint64_t)call->fd << 32;
  uint64_t shape = mix(mix(mix(mix(1, classes), magnitudes), call->facts | call->rights << 32),
                       (uint32_t)call->prot | (uint64_t)call->flags << 32);
  bool is_extreme = (addr | length) >> 48 || addr + length > ADDRESS_LIMIT || offset >> 62;
  return is_on_name(call) || is_extreme ? mix(mix(mix(shape, addr), length), offset) : shape;
}
