/*
 * A nested pool is mapped through a descriptor of its outermost pool, which takes a thread to open. So the first time,
 * all of that pool is mapped with no access, and mremap then copies any part of this template without a descriptor.
 */
#include "state.h"

#include <sys/stat.h>

enum { MAX_TEMPLATES = 16 };

/* One that is not in use has no start. */
static struct template {
  struct template_key key;
  uintptr_t start;
  size_t length;
} templates[MAX_TEMPLATES];

uintptr_t find_template(const struct template_key *key) {
  for (const struct template *at = templates; at < templates + MAX_TEMPLATES; at++) {
    if (at->start != 0 && memcmp(&at->key, key, sizeof *key) == 0) return at->start;
  }
  return 0;
}

/* Without room for it, the pool goes on being mapped the slow way. */
void keep_template(const struct template_key *key, int routed) {
  struct template *at = templates;
  while (at < templates + MAX_TEMPLATES && at->start != 0) at++;
  struct stat status;
  if (at == templates + MAX_TEMPLATES || find_template(key) != 0 || SYS(fstat, routed, &status) < 0) return;
  long start = map_directly(0, status.st_size, PROT_NONE, MAP_SHARED, routed, 0);
  if (start < 0) return;
  /* valgrind cannot copy a mapping. */
  long copy = SYS(mremap, start, 0L, (long)getpagesize(), (long)MREMAP_MAYMOVE, 0L);
  if (copy >= 0) *at = (struct template){*key, start, status.st_size};
  SYS(munmap, copy < 0 ? start : copy, copy < 0 ? status.st_size : 1);
}

long copy_template(uintptr_t from, uintptr_t addr, size_t length, int prot) {
  long result = SYS(mremap, from, 0L, length, (long)(MREMAP_MAYMOVE | MREMAP_FIXED), addr);
  return result < 0 ? result : PASS(mprotect, addr, length, prot);
}

void drop_templates(int fd) {
  for (struct template *at = templates; at < templates + MAX_TEMPLATES; at++) {
    if (at->start == 0 || at->key.fd != fd) continue;
    SYS(munmap, at->start, at->length);
    at->start = 0;
  }
}
