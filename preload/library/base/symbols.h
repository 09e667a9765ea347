/* symbols.c: the table of symbols of one loaded library. Nothing here takes a lock or allocates. */
#ifndef MMAPFS_SYMBOLS_H
#define MMAPFS_SYMBOLS_H
#include "base.h"

#include <link.h>

struct symbols {
  /* A symbol's address is this and its value. */
  uintptr_t base;
  ElfW(Sym) * all;
  const char *names;
  const uint16_t *versions;
  const uint32_t *buckets, *hashes;
  size_t bucket_count;
};

/* False if it has no GNU hash table. */
bool read_symbols(const struct link_map *module, struct symbols *into);
size_t count_symbols(const struct symbols *table);
/* A name has one definition for each version. `after` is NULL for the first. */
ElfW(Sym) * next_definition(const struct symbols *table, const char *name, const ElfW(Sym) * after);
/* It takes either kind of hash table. */
bool defines_symbol(const struct link_map *module, const char *name);
bool is_default_version(const struct symbols *table, const ElfW(Sym) * symbol);
/* That of the pages which hold the table. It is for a library whose header lies at its base, as glibc's do. */
int protection_of_symbols(const struct symbols *table);
#endif
