/* The tables of symbols that the loader has mapped. */
#include "symbols.h"

/* The start of a DT_GNU_HASH section. The filter, the buckets and a hash for each symbol from `first` on follow it. */
struct hash_table {
  uint32_t buckets, first, filter_words, shift;
  ElfW(Addr) filter[];
};

static void *dynamic_entry(const struct link_map *module, int64_t tag) {
  for (const ElfW(Dyn) *entry = module->l_ld; entry != NULL && entry->d_tag != DT_NULL; entry++) {
    /* The loader relocates these only where it can write them. */
    if (entry->d_tag == tag)
      return (void *)(entry->d_un.d_ptr + (entry->d_un.d_ptr < module->l_addr ? module->l_addr : 0));
  }
  return NULL;
}

bool read_symbols(const struct link_map *module, struct symbols *into) {
  const struct hash_table *table = dynamic_entry(module, DT_GNU_HASH);
  if (table == NULL || table->buckets == 0) return false;
  const uint32_t *buckets = (const uint32_t *)(table->filter + table->filter_words);
  *into = (struct symbols){
      .base = module->l_addr,
      .all = dynamic_entry(module, DT_SYMTAB),
      .names = dynamic_entry(module, DT_STRTAB),
      .versions = dynamic_entry(module, DT_VERSYM),
      .buckets = buckets,
      .bucket_count = table->buckets,
      .hashes = buckets + table->buckets - table->first,
  };
  return true;
}

/* The lowest bit of a hash marks the last symbol of its bucket. */
static bool ends_bucket(const struct symbols *table, size_t index) { return table->hashes[index] & 1; }

size_t count_symbols(const struct symbols *table) {
  size_t last = 0;
  for (size_t i = 0; i < table->bucket_count; i++) last = table->buckets[i] > last ? table->buckets[i] : last;
  while (last != 0 && !ends_bucket(table, last)) last++;
  return last + 1;
}

ElfW(Sym) * next_definition(const struct symbols *table, const char *name, const ElfW(Sym) * after) {
  uint32_t hash = 5381;
  for (const unsigned char *at = (const unsigned char *)name; *at != '\0'; at++) hash = hash * 33 + *at;
  if (after != NULL && ends_bucket(table, after - table->all)) return NULL;
  size_t index = after != NULL ? (size_t)(after - table->all) + 1 : table->buckets[hash % table->bucket_count];
  for (; index != 0; index = ends_bucket(table, index) ? 0 : index + 1) {
    ElfW(Sym) *symbol = &table->all[index];
    bool has_name = (table->hashes[index] | 1) == (hash | 1) && strcmp(table->names + symbol->st_name, name) == 0;
    if (has_name && symbol->st_shndx != SHN_UNDEF) return symbol;
  }
  return NULL;
}

/* DT_HASH is the count of buckets, that of symbols, the buckets, and the next of each symbol. */
static bool has_in_old_table(const struct link_map *module, const char *name) {
  const uint32_t *table = dynamic_entry(module, DT_HASH);
  const ElfW(Sym) *all = dynamic_entry(module, DT_SYMTAB);
  const char *names = dynamic_entry(module, DT_STRTAB);
  if (table == NULL || table[0] == 0) return false;
  uint32_t hash = 0;
  for (const unsigned char *at = (const unsigned char *)name; *at != '\0'; at++) {
    hash = (hash << 4) + *at;
    hash = (hash ^ (hash >> 24 & 0xf0)) & 0x0fffffff;
  }
  const uint32_t *buckets = table + 2, *next = buckets + table[0];
  for (uint32_t index = buckets[hash % table[0]]; index != 0; index = next[index]) {
    if (all[index].st_shndx != SHN_UNDEF && strcmp(names + all[index].st_name, name) == 0) return true;
  }
  return false;
}

bool defines_symbol(const struct link_map *module, const char *name) {
  struct symbols table;
  return read_symbols(module, &table) ? next_definition(&table, name, NULL) != NULL : has_in_old_table(module, name);
}

bool is_default_version(const struct symbols *table, const ElfW(Sym) * symbol) {
  enum { HIDDEN = 0x8000 };
  return table->versions == NULL || !(table->versions[symbol - table->all] & HIDDEN);
}

int protection_of_symbols(const struct symbols *table) {
  const ElfW(Ehdr) *header = (const void *)table->base;
  const ElfW(Phdr) *segments = (const void *)(table->base + header->e_phoff);
  for (const ElfW(Phdr) *segment = segments; segment < segments + header->e_phnum; segment++) {
    if (segment->p_type == PT_LOAD && (uintptr_t)table->all - table->base - segment->p_vaddr < segment->p_memsz)
      return PROT_READ | (segment->p_flags & PF_W ? PROT_WRITE : 0) | (segment->p_flags & PF_X ? PROT_EXEC : 0);
  }
  return PROT_NONE;
}
