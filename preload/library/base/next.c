/*
 * The mapping calls that come after this library's: a sanitizer's, or libc's. Whatever the program can see goes through
 * them, so that a sanitizer knows of it. Until start-up has found them, the kernel is called, because dlsym may
 * allocate, and an allocator may map.
 */
#include "base.h"

void *find_next(const char *name) {
  int saved = errno;
  void *found = dlsym(RTLD_NEXT, name);
  if (found == NULL) dlerror();
  errno = saved;
  return found;
}

#define EACH_NEXT(X) X(mmap) X(munmap) X(mprotect) X(msync) X(mremap)
DEFINE_NEXT(EACH_NEXT)

#define FOUND(name) ((__typeof__(&name))next_##name)

void *pass_mmap(void *addr, size_t length, int prot, int flags, int fd, off_t offset) {
  if (FOUND(mmap) != NULL) return FOUND(mmap)(addr, length, prot, flags, fd, offset);
  return (void *)syscall(SYS_mmap, addr, length, (long)prot, (long)flags, (long)fd, offset);
}

int pass_munmap(void *addr, size_t length) {
  return FOUND(munmap) != NULL ? FOUND(munmap)(addr, length) : syscall(SYS_munmap, addr, length);
}

int pass_mprotect(void *addr, size_t length, int prot) {
  return FOUND(mprotect) != NULL ? FOUND(mprotect)(addr, length, prot) : syscall(SYS_mprotect, addr, length, (long)prot);
}

int pass_msync(void *addr, size_t length, int flags) {
  return FOUND(msync) != NULL ? FOUND(msync)(addr, length, flags) : syscall(SYS_msync, addr, length, (long)flags);
}

void *pass_mremap(void *addr, size_t length, size_t new_length, int flags, void *wanted) {
  if (FOUND(mremap) != NULL) return FOUND(mremap)(addr, length, new_length, flags, wanted);
  return (void *)syscall(SYS_mremap, addr, length, new_length, (long)flags, wanted);
}
