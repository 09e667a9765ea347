/* munmap, mprotect, msync and mremap. */
#include "../state/state.h"

#include <stdarg.h>

#ifndef MREMAP_DONTUNMAP
#define MREMAP_DONTUNMAP 4
#endif

static struct region *first_region(uintptr_t addr, size_t length) { return region_from(addr, end_of(addr, length ? length : 1)); }

/* Asks about a call on a region. With no server left, the kernel's own checks are all that apply. */
static long ask_about(const struct region *region, struct question question, struct answer *answer, bool always) {
  long result = -ENOTTY;
  if (region != NULL && (always || region->rights & RIGHT_ASKS)) {
    question.rights = region->rights;
    question.offset = region->ino;
    result = consult(-1, &question, answer);
  }
  if (result != -ENOTTY) return result;
  *answer = (struct answer){.addr = question.addr, .length = question.length, .prot = question.prot};
  return 0;
}

static long unmap(uintptr_t addr, size_t length) {
  const struct region *region = first_region(addr, length);
  struct answer answer;
  long result = ask_about(region, (struct question){.op = OP_UNMAP, .addr = addr, .length = length}, &answer, false);
  if (result < 0) return result;
  uintptr_t start = answer.addr, end = end_of(start, answer.length);
  if (region != NULL && region->start < start && region->end > end && (result = reserve_regions(1)) < 0) return result;
  if (region != NULL && region->rights & RIGHT_OVERLAYS) zero_regions(start, end, -1);
  else if ((result = PASS(munmap, start, answer.length)) >= 0) forget_regions(start, end);
  return result;
}

EXPORT int munmap(void *addr, size_t length) {
  if (!concerns_regions(addr, length)) return pass_munmap(addr, length);
  lock();
  return unlock(unmap((uintptr_t)addr, length));
}

static long protect(uintptr_t addr, size_t length, int prot) {
  struct question question = {.op = OP_PROTECT, .addr = addr, .length = length, .prot = prot};
  struct answer answer = {.addr = addr, .length = length, .prot = prot};
  uintptr_t end = end_of(addr, length ? length : 1);
  const struct region *region, *asked = NULL;
  for (uintptr_t at = addr; at < end && (region = region_from(at, end)) != NULL; at = region->end) {
    if (asked != NULL && asked->rights == region->rights) continue;
    long result = ask_about(asked = region, question, &answer, true);
    if (result >= 0) continue;
    if (region->rights & RIGHT_PARTIAL && region->start > addr) PASS(mprotect, addr, region->start - addr, prot);
    return result;
  }
  /* The mount's regions get the protection that their system means. The rest of the range gets what was asked. */
  uintptr_t at = answer.addr;
  if (answer.prot == prot || length == 0) return PASS(mprotect, at, answer.length, answer.prot);
  long result = 0;
  for (end = end_of(at, answer.length); at < end && result >= 0;) {
    region = region_from(at, end);
    bool is_ours = region != NULL && region->start <= at;
    uintptr_t next = region == NULL ? end : !is_ours ? region->start : region->end < end ? region->end : end;
    result = PASS(mprotect, at, next - at, is_ours ? answer.prot : prot);
    at = next;
  }
  return result;
}

EXPORT int mprotect(void *addr, size_t length, int prot) {
  if (!concerns_regions(addr, length)) return pass_mprotect(addr, length, prot);
  lock();
  return unlock(protect((uintptr_t)addr, length, prot));
}

EXPORT int msync(void *addr, size_t length, int flags) {
  if (!concerns_regions(addr, length)) return pass_msync(addr, length, flags);
  struct question question = {.op = OP_SYNC, .addr = (uintptr_t)addr, .length = length, .flags = flags};
  struct answer answer;
  lock();
  if (unlock(ask_about(first_region((uintptr_t)addr, length), question, &answer, false)) < 0) return -1;
  return pass_msync((void *)answer.addr, answer.length, flags);
}

static long remap(uintptr_t from, size_t length, size_t new_length, int flags, uintptr_t wanted) {
  size_t before = end_of(0, length), after = end_of(0, new_length);
  bool duplicates = length == 0 || flags & MREMAP_DONTUNMAP;
  struct question question = {.op = OP_REMAP, .facts = duplicates || after > before ? FACT_GROWS : 0};
  const struct region *region = first_region(from, length);
  if (region != NULL && after > before) question.position = region->offset + (from - region->start) + after;
  struct answer answer;
  long to = ask_about(region, question, &answer, true);
  if (to < 0 || (to = reserve_regions(4)) < 0 || (to = PASS(mremap, from, length, new_length, flags, (void *)wanted)) < 0) return to;
  if (after < before) forget_regions(from + after, from + before);
  size_t kept = length == 0 ? (size_t)getpagesize() : after < before ? after : before;
  move_regions(from, kept, to, after, duplicates);
  return to;
}

EXPORT void *mremap(void *addr, size_t length, size_t new_length, int flags, ...) {
  va_list rest;
  va_start(rest, flags);
  void *wanted = flags & (MREMAP_FIXED | MREMAP_DONTUNMAP) ? va_arg(rest, void *) : NULL;
  va_end(rest);
  if (!concerns_regions(addr, length) && !(flags & MREMAP_FIXED && concerns_regions(wanted, new_length))) {
    return pass_mremap(addr, length, new_length, flags, wanted);
  }
  lock();
  return (void *)unlock(remap((uintptr_t)addr, length, new_length, flags, (uintptr_t)wanted));
}
