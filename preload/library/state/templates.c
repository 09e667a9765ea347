/*
 * A nested pool, and an object in direct mode, are mapped through a descriptor that takes a thread to open. So all of
 * that file is mapped once, and mremap then copies any part of this template without a descriptor.
 */
#include "state.h"

#include <sys/stat.h>

enum { MAX_TEMPLATES = 16 };

static struct template templates[MAX_TEMPLATES];

struct template *find_template(const struct template_key *key) {
  for (struct template *at = templates; at < templates + MAX_TEMPLATES; at++) {
    if (at->start != 0 && memcmp(&at->key, key, sizeof *key) == 0) return at;
  }
  return NULL;
}

/* Without room for it, the file goes on being mapped the slow way. */
struct template *keep_template(const struct template_key *key, int routed, int prot) {
  struct template *at = templates;
  while (at < templates + MAX_TEMPLATES && at->start != 0) at++;
  struct stat status;
  if (at == templates + MAX_TEMPLATES || find_template(key) != NULL || SYS(fstat, routed, &status) < 0) return NULL;
  long start = map_directly(0, status.st_size, prot, MAP_SHARED, routed, 0);
  if (start < 0) return NULL;
  /* valgrind cannot copy a mapping. */
  long copy = SYS(mremap, start, 0L, (long)host_page(), (long)MREMAP_MAYMOVE, 0L);
  if (copy >= 0) *at = (struct template){*key, start, end_of(0, status.st_size), prot, {0}};
  SYS(munmap, copy < 0 ? start : copy, copy < 0 ? status.st_size : 1);
  return copy < 0 ? NULL : at;
}

long copy_template(const struct template *from, off_t offset, uintptr_t addr, size_t length, int prot) {
  long start = SYS(mremap, from->start + offset, 0L, length, (long)(MREMAP_MAYMOVE | (addr != 0 ? MREMAP_FIXED : 0)), addr);
  long result = start < 0 || prot == from->prot ? start : PASS(mprotect, start, length, prot);
  if (result < 0 && start >= 0 && addr == 0) SYS(munmap, start, length);
  return result < 0 ? result : start;
}

void drop_templates(int fd) {
  for (struct template *at = templates; at < templates + MAX_TEMPLATES; at++) {
    if (at->start == 0 || at->key.fd != fd) continue;
    SYS(munmap, at->start, at->length);
    release_hold(at->region.hold);
    discard_hold(at->region.hold);
    at->start = 0;
  }
}
