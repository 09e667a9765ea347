/*
 * Where this process's mappings start, for `mmapfs check`. A system with larger pages would have put each at a multiple
 * of its own page size. So an address is recorded as if its mapping started at one, and the program's mappings stay
 * where this kernel puts them.
 */
#include "state.h"

enum { MAX_ORIGINS = 512, UNIT = 4096, COUNT_BITS = 28 };

/* Each is one word, so that it needs no lock: the first unit, and then the number of units. */
static _Atomic uint64_t origins[MAX_ORIGINS];
static _Atomic int used;
static _Atomic bool has_lost_any;

static uintptr_t start_of(uint64_t origin) { return (origin >> COUNT_BITS) * UNIT; }
static size_t size_of(uint64_t origin) { return origin % (1 << COUNT_BITS) * UNIT; }

static uint64_t origin_of(uintptr_t addr) {
  for (int i = 0; i < used; i++) {
    uint64_t origin = origins[i];
    if (addr - start_of(origin) < size_of(origin)) return origin;
  }
  return 0;
}

void forget_origin(uintptr_t start, size_t length) {
  for (int i = 0; i < used; i++) {
    uint64_t origin = origins[i];
    if (start_of(origin) == start && start + size_of(origin) <= end_of(start, length))
      atomic_compare_exchange_strong(&origins[i], &origin, 0);
  }
}

void note_origin(uintptr_t start, size_t length, bool is_fixed) {
  if (is_fixed && origin_of(start) != 0) return;
  uintptr_t end = end_of(start, length), units = (end - start) / UNIT;
  for (int i = 0; i < used; i++) {
    uint64_t stale = origins[i];
    if (start_of(stale) < end && start < start_of(stale) + size_of(stale))
      atomic_compare_exchange_strong(&origins[i], &stale, 0);
  }
  for (int i = 0; i < MAX_ORIGINS && units >> COUNT_BITS == 0 && start / UNIT >> (64 - COUNT_BITS) == 0; i++) {
    if (origins[i] != 0 ||
        !atomic_compare_exchange_strong(&origins[i], &(uint64_t){0}, start / UNIT << COUNT_BITS | units))
      continue;
    for (int seen = used; seen <= i && !atomic_compare_exchange_weak(&used, &seen, i + 1);) continue;
    return;
  }
  has_lost_any = true;
}

uintptr_t address_on_target(uintptr_t addr, size_t length) {
  if (addr == 0 || layout.page > host_page()) return addr;
  uintptr_t within_large_page = (LARGE_PAGE - 1) & -host_page();
  uint64_t origin = origin_of(addr);
  if (origin == 0) return has_lost_any ? addr & ~within_large_page : addr;
  /* An allocator maps more than it needs, uses an aligned part, and may unmap the rest. */
  size_t offset = addr - start_of(origin), size = size_of(origin);
  bool is_aligned_by_program =
      addr % LARGE_PAGE == 0 && length + LARGE_PAGE <= size && (length % LARGE_PAGE == 0 || offset + length >= size);
  return is_aligned_by_program ? addr : (addr & ~within_large_page) | (offset & within_large_page);
}
