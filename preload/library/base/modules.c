/*
 * Which program or library some code belongs to. dl_iterate_phdr and dladdr take the loader's lock, which the child of
 * a fork can inherit as taken, so neither is used after start-up.
 */
#include "base.h"

#include <link.h>

const struct link_map *own_module(void) {
  static void *module;
  __typeof__(&dladdr1) describe = module == NULL ? find_next("dladdr1") : NULL;
  if (describe != NULL) describe(own_module, &(Dl_info){0}, &module, RTLD_DL_LINKMAP);
  return module;
}

#if __GLIBC_PREREQ(2, 35) && !defined(WITHOUT_FIND_OBJECT)
#pragma weak _dl_find_object

uintptr_t find_module(uintptr_t code, char *name, size_t size) {
  struct dl_find_object found;
  if (_dl_find_object((void *)code, &found) != 0) return 0;
  strncpy(name, found.dlfo_link_map->l_name, size - 1);
  return code - found.dlfo_link_map->l_addr;
}
#else
struct search {
  uintptr_t code, within;
  char *name;
  size_t size;
  /* The latest mapping of the start of a file. */
  struct maps_line head;
};

static void consider(const struct maps_line *line, void *argument) {
  struct search *search = argument;
  if (line->offset == 0 && line->ino != 0) search->head = *line;
  if (search->code < line->start || search->code >= line->end || line->ino == 0 || line->ino != search->head.ino)
    return;
  const ElfW(Ehdr) *header = (const void *)search->head.start;
  if (memcmp(header->e_ident, ELFMAG, SELFMAG) != 0) return;
  search->within = search->code - (header->e_type == ET_DYN ? search->head.start : 0);
  strncpy(search->name, line->path, search->size - 1);
}

uintptr_t find_module(uintptr_t code, char *name, size_t size) {
  struct search search = {.code = code, .name = name, .size = size};
  lock();
  read_maps(consider, &search);
  unlock(0);
  return search.within;
}
#endif
