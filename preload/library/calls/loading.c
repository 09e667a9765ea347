/*
 * dlopen, where a directory stands for /dev/shm.
 *
 * After it, a lookup can reach glibc before this library: dlsym on a handle does, and so does every lookup of a module
 * that is loaded with RTLD_DEEPBIND. Part of the process would then see the old /dev/shm. So at the first dlopen,
 * glibc's own symbols for the functions that see paths are made to lead here. No code changes, and neither does any
 * binding that has been made. The calls on memory are left out, since MPI's libraries look those up in order to patch
 * glibc's code.
 */
#define SEES_PATHS
#include "../base/symbols.h"
#include "../state/state.h"

#define EACH_NEXT(X) X(dlopen)
DEFINE_NEXT(EACH_NEXT)

extern const char __start_path_functions[] __attribute__((visibility("hidden")));
extern const char __stop_path_functions[] __attribute__((visibility("hidden")));

/* This library, and the last of glibc's that were loaded with it. Those in between are never unloaded. */
static const struct link_map *own, *_Atomic last;
static _Atomic bool has_loaded, has_claimed;

static bool is_part_of_glibc(const struct link_map *module) {
  const char *slash = strrchr(module->l_name, '/'), *name = slash != NULL ? slash + 1 : module->l_name;
  return strcmp(name, "libc.so.6") == 0 || strcmp(name, "libpthread.so.0") == 0 || strcmp(name, "librt.so.1") == 0 ||
         strcmp(name, "libdl.so.2") == 0;
}

/* This library passes such a call to the other one, which may look up glibc's function only then. */
static bool is_replaced_by_another(const char *name) {
  for (const struct link_map *module = own->l_next; module != last; module = module->l_next) {
    if (defines_symbol(module, name)) return !is_part_of_glibc(module);
  }
  return false;
}

/* It leaves a version that behaves otherwise than today's. */
static void claim_symbol(const struct symbols *glibc, const char *name, uintptr_t replacement) {
  ElfW(Sym) *first = next_definition(glibc, name, NULL), *latest = first;
  if (first == NULL || is_replaced_by_another(name)) return;
  while (latest != NULL && !is_default_version(glibc, latest)) latest = next_definition(glibc, name, latest);
  uintptr_t value = (latest != NULL ? latest : first)->st_value;
  for (ElfW(Sym) *symbol = first; symbol != NULL; symbol = next_definition(glibc, name, symbol)) {
    if (symbol->st_value == value && ELF64_ST_TYPE(symbol->st_info) == STT_FUNC)
      __atomic_store_n(&symbol->st_value, replacement - glibc->base, __ATOMIC_RELAXED);
  }
}

static void claim_symbols_of(const struct link_map *module) {
  struct symbols ours, glibc;
  if (!read_symbols(own, &ours) || !read_symbols(module, &glibc)) return;
  uintptr_t start = (uintptr_t)glibc.all & -host_page(), end = (uintptr_t)(glibc.all + count_symbols(&glibc));
  int protection = protection_of_symbols(&glibc);
  if (protection == PROT_NONE || SYS(mprotect, start, end - start, protection | PROT_WRITE) < 0) return;
  for (const ElfW(Sym) *symbol = ours.all + count_symbols(&ours); --symbol > ours.all;) {
    uintptr_t address = ours.base + symbol->st_value;
    bool sees_paths = address >= (uintptr_t)__start_path_functions && address < (uintptr_t)__stop_path_functions;
    if (sees_paths && is_default_version(&ours, symbol)) claim_symbol(&glibc, ours.names + symbol->st_name, address);
  }
  SYS(mprotect, start, end - start, protection);
}

__attribute__((noinline)) static void claim_symbols(void) {
  if (!has_loaded || last == NULL || has_claimed) return;
  lock();
  for (const struct link_map *module = own; !has_claimed && module != last;) {
    module = module->l_next;
    if (is_part_of_glibc(module)) claim_symbols_of(module);
  }
  has_claimed = true;
  unlock(0);
}

/* Until each function that this library replaces has been found, glibc's symbols must stay as they are. */
__attribute__((constructor)) static void find_glibc(void) {
  be_ready();
  const struct link_map *found = NULL;
  if (*shm_directory != '\0') own = own_module();
  for (const struct link_map *module = own; module != NULL; module = module->l_next) {
    if (is_part_of_glibc(module)) found = module;
  }
  last = found;
  claim_symbols();
}

__attribute__((noinline)) static void *load_redirected(const char *path, int flags) {
  return NEXT(dlopen)(REDIRECTED(AT_FDCWD, path), flags);
}

/* dlopen searches the paths of the module that calls it. So any other library is loaded by a tail call. */
EXPORT void *dlopen(const char *path, int flags) {
  be_ready();
  has_loaded = true;
  claim_symbols();
  bool is_in_shm = *shm_directory != '\0' && below_dev_shm(AT_FDCWD, path, false) != NULL;
  return (is_in_shm ? load_redirected : NEXT(dlopen))(path, flags);
}
