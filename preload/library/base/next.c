/*
 * The mapping calls that come after this library's: a sanitizer's, or libc's. Whatever the program can see goes through
 * them, so that a sanitizer knows of it. Until start-up has found them, the kernel is called, because dlsym may
 * allocate, and an allocator may map.
 */
#include "versions.h"

#pragma weak dlvsym

void *find_next(const char *name) {
  int saved = errno;
  void *found = dlsym(RTLD_NEXT, name);
  /* glibc keeps __xstat and its relatives only for programs that were linked earlier, under the first version. */
  if (found == NULL && dlvsym != NULL) found = dlvsym(RTLD_NEXT, name, FIRST_VERSION);
  if (found == NULL && dlvsym != NULL) found = dlvsym(RTLD_NEXT, name, "GLIBC_2.4");
  if (found == NULL) dlerror();
  errno = saved;
  return found;
}

#define LIST_VERSIONED(name) {.text = #name, .latest = LATEST_##name},
static struct versions {
  const char *text, *latest;
  void *_Atomic found[2];
} versions[] = {EACH_VERSIONED(LIST_VERSIONED)};

/*
 * Before 2.36 dlsym gives glibc's first version, and since then its latest. dlvsym passes over another library that
 * replaces the function, so that one is taken for both.
 */
static void find_versions(struct versions *function) {
  void *next = find_next(function->text), *first = next, *latest = next;
  if (has_glibc()) {
    first = dlvsym(RTLD_NEXT, function->text, FIRST_VERSION);
    latest = dlvsym(RTLD_NEXT, function->text, function->latest);
  }
  bool is_glibcs = next == first || next == latest;
  if (first == NULL || latest == NULL) dlerror();
  function->found[FIRST] = is_glibcs ? first : next;
  function->found[LATEST] = is_glibcs ? latest : next;
}

void *next_version(enum versioned function, enum version version) {
  if (versions[function].found[version] == NULL) find_versions(&versions[function]);
  return versions[function].found[version];
}

/* Later, a lookup could wait for a thread that is in dlopen, and would take away the text of the program's dlerror. */
FINDS_NEXT static void find_each_version(void) {
  for (enum versioned function = 0; function < VERSIONED_CALLS; function++) next_version(function, LATEST);
}

#define EACH_NEXT(X) X(mmap) X(munmap) X(mprotect) X(msync) X(mremap)
DEFINE_NEXT(EACH_NEXT)

#define FOUND(name) ((__typeof__(&name))next_##name)

void *pass_mmap(void *addr, size_t length, int prot, int flags, int fd, off_t offset) {
  if (FOUND(mmap) != NULL) return FOUND(mmap)(addr, length, prot, flags, fd, offset);
  return (void *)finish(SYS(mmap, addr, length, prot, flags, fd, offset), errno);
}

int pass_munmap(void *addr, size_t length) {
  return FOUND(munmap) != NULL ? FOUND(munmap)(addr, length) : finish(SYS(munmap, addr, length), errno);
}

int pass_mprotect(void *addr, size_t length, int prot) {
  return FOUND(mprotect) != NULL ? FOUND(mprotect)(addr, length, prot)
                                 : finish(SYS(mprotect, addr, length, prot), errno);
}

int pass_msync(void *addr, size_t length, int flags) {
  return FOUND(msync) != NULL ? FOUND(msync)(addr, length, flags) : finish(SYS(msync, addr, length, flags), errno);
}

void *pass_mremap(void *addr, size_t length, size_t new_length, int flags, void *wanted) {
  if (FOUND(mremap) != NULL) return FOUND(mremap)(addr, length, new_length, flags, wanted);
  return (void *)finish(SYS(mremap, addr, length, new_length, flags, wanted), errno);
}
