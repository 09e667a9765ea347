/* RISC/os's malloc, for `run` to preload: a buffer of a page or more is whole pages, so that a device can be mapped
 * over it. */
#include <stddef.h>
#include <unistd.h>

/* A musl program has none of these, and must still load. */
extern void *__libc_malloc(size_t) __attribute__((weak));
extern void *__libc_pvalloc(size_t) __attribute__((weak));
extern void *aligned_alloc(size_t, size_t);

__attribute__((visibility("default"))) void *malloc(size_t size) {
  if (__libc_malloc == NULL) return aligned_alloc(16, size);
  return size < (size_t)getpagesize() ? __libc_malloc(size) : __libc_pvalloc(size);
}
