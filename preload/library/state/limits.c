/* Finding out which limit made the kernel refuse a mapping. */
#include "state.h"

#include <sys/resource.h>

static bool can_map(size_t length, int prot) {
  long start = PASS(mmap, 0, length, prot, ZEROES | MAP_NORESERVE, -1, 0);
  if (start >= 0) PASS(munmap, start, length);
  return start >= 0;
}

static bool has_limit(int resource) {
  struct rlimit limit;
  return SYS(prlimit64, 0, resource, NULL, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
}

int64_t limit_reached(const struct question *call) {
  if (has_limit(RLIMIT_AS) && !can_map(call->length, PROT_NONE)) return FACT_OVER_RLIMIT;
  if (!can_map(1, PROT_NONE)) return FACT_AT_REGION_LIMIT;
  bool is_data = call->prot & PROT_WRITE && !(call->flags & MAP_SHARED);
  return is_data && has_limit(RLIMIT_DATA) && !can_map(call->length, PROT_WRITE) ? FACT_OVER_RLIMIT : 0;
}
