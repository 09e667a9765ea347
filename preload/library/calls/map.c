/* mmap. */
#include "../state/state.h"

static long map_by_kernel(const struct question *call) {
  int64_t file_rest = call->kind == KIND_FILE ? call->size - call->offset : -1;
  return place(call->addr, call->length, call->prot, call->flags, call->fd, call->offset, file_rest);
}

/* Under the preload driver: whether the call may need pages of a pool, which only `run` can choose and hold. */
static bool may_need_pool_pages(int fd, bool is_on_the_mount, bool is_physical) {
  if (*run_directory == '\0') return false;
  if (!is_on_the_mount) return is_physical && board_has(BOARD_HAS_FIXED_SIZES);
  return is_in_control_directory(fd) || is_window(fd);
}

/* Not inlined, so that the usual call pays for none of its stack. */
__attribute__((noinline)) static long map_locked(const struct question *call, bool is_on_the_mount, bool is_physical) {
  lock();
  long result = -ENOTTY;
  if (is_on_the_mount || (is_physical && find_mount())) result = map_by_rules(call, is_on_the_mount ? call->fd : -1);
  if (result == -ENOTTY && may_need_pool_pages(call->fd, is_on_the_mount, is_physical)) result = -ENODEV;
  if (result == -ENOTTY && (result = reserve_regions(1)) >= 0 && (result = map_by_kernel(call)) >= 0) {
    forget_regions(result, end_of(result, call->length));
  }
  unlock(0);
  return result;
}

/* A failure is judged after all, for its errno and its event. */
static long map_unasked(const struct question *call) {
  long result = map_by_kernel(call);
  if (result < 0) return is_on_mount(call->fd) ? map_locked(call, true, false) : result;
  add_notes(call->fd, NOTE_MAPPED);
  return result;
}

/* An object can have holes, as after a write past its end. A descriptor that cannot be written reserves nothing. */
static long reserve_mapped_range(const struct question *call, const struct located *file) {
  if (file->size <= file->allocated || call->offset < 0 || call->offset >= file->size || call->length <= 0) return 0;
  /* A window is one hole, and must stay so. */
  if ((is_flagged(file->ino) && is_pool_descriptor(call->fd)) || is_window(call->fd)) return 0;
  if ((SYS(fcntl, call->fd, F_GETFL) & O_ACCMODE) != O_RDWR) return 0;
  int64_t end = call->length < file->size - call->offset ? call->offset + call->length : file->size;
  return reserve_pages(call->fd, file, call->offset, end);
}

static long map_once(struct question *call) {
  int fd = call->flags & MAP_ANONYMOUS ? -1 : call->fd;
  /* With MAP_HUGETLB, that bit is part of a page size. */
  bool is_physical = (call->flags & (MAP_PHYS | MAP_HUGETLB)) == MAP_PHYS;
  bool replaces = call->flags & MAP_FIXED && concerns_regions((void *)call->addr, call->length);
  bool is_plain = !replaces && !is_physical;
  bool reserves = call->flags & MAP_SHARED && call->prot & PROT_WRITE && board_has(BOARD_RESERVES);
  if (fd >= 0 && is_plain && !reserves && !(setup.traits & TRAIT_SCOPE_ALL) && no_file_needs_question())
    return map_unasked(call);
  struct located file;
  bool is_on_the_mount = fd >= 0 && locate_any_on_mount(fd, &file);
  if (is_on_the_mount) greet();
  if (fd >= 0 && setup.traits & TRAIT_MANDATORY_LOCKS) describe_lock(call);
  /* A directory takes no question, so it is described as any file elsewhere is. */
  if (is_on_the_mount && file.is_regular) {
    if (reserves && reserve_mapped_range(call, &file) < 0) return -ENOMEM;
    return is_plain && needs_no_question(fd, file.ino) ? map_unasked(call) : map_locked(call, true, false);
  }
  if ((is_on_the_mount || setup.traits & TRAIT_SCOPE_ALL) && !is_physical) {
    struct question described = *call;
    describe_file(&described);
    describe_access(&described);
    long result = map_elsewhere(&described);
    if (result != -ENOTTY) return result;
  }
  if (is_physical || replaces) return map_locked(call, false, is_physical);
  return layout.is_lenient ? map_by_kernel(call)
                           : PASS(mmap, call->addr, call->length, call->prot, call->flags, call->fd, call->offset);
}

/* Linux says ENOMEM at each of its limits. A system that has another errno for one gives that when it is asked again.
 */
static long map(struct question *call) {
  long result = map_once(call);
  int64_t limit = result == -ENOMEM && !board_has(BOARD_KERNEL_RULES) ? limit_reached(call) : 0;
  if (limit == 0) return result;
  call->facts |= limit;
  return map_once(call);
}

static long map_and_record(struct question *call, const void *site) {
  bool is_anonymous = call->flags & MAP_ANONYMOUS;
  if (!is_anonymous) describe_for_call_log(call, is_object_descriptor(call->fd), FACT_MAPPED);
  struct question seen = *call;
  seen.facts |= FACT_SCANNED;
  if (call->addr != 0 && SYS(msync, call->addr & -host_page(), 1L, (long)MS_ASYNC) == 0)
    seen.facts |= FACT_OCCUPIED | FACT_DATA_SPACE;
  seen.addr = address_on_target(call->addr, call->length);
  long result = map(call);
  if (result > 0) note_origin(result & -host_page(), call->length, call->flags & MAP_FIXED);
  /* A mapping that has been allowed had all the access that it needed. */
  if (result >= 0) seen.facts |= FACT_READABLE | FACT_WRITABLE;
  else describe_access(&seen);
  if (is_anonymous) seen.kind = KIND_ANONYMOUS;
  else if (is_pool_descriptor(call->fd)) seen.kind = KIND_TYPED;
  record_call(&seen, NULL, NULL, result, site);
  return result;
}

EXPORT void *mmap(void *addr, size_t length, int prot, int flags, int fd, off_t offset) {
  int saved = errno;
  be_ready();
  struct question call = {.op = OP_MAP,
                          .addr = (uintptr_t)addr,
                          .length = length,
                          .prot = prot,
                          .flags = flags,
                          .fd = fd,
                          .offset = offset};
  return (void *)finish(call_log != NULL ? map_and_record(&call, __builtin_return_address(0)) : map(&call), saved);
}

void *mmap64(void *, size_t, int, int, int, off64_t) ALIAS(mmap);
