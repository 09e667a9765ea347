/* The calls that tell the page size, or count in pages. A check notes who has asked, since the others can only assume.
 */
#include "../state/state.h"

#include <malloc.h>
#include <stdlib.h>
#include <sys/auxv.h>

/* glibc's own name for it, which needs no dlsym: allocators call sysconf before anything is set up. */
extern long __sysconf(int name) __attribute__((weak));
#define EACH_NEXT(X) X(sysconf) X(valloc) X(pvalloc) X(mincore)
DEFINE_NEXT(EACH_NEXT)

static size_t told_page(void) {
  be_ready();
  return has_large_pages() ? layout.page : host_page();
}

static size_t tell_page(const void *site) {
  size_t page = told_page();
  if (call_log != NULL) record_call(&(struct question){.op = OP_PAGE_SIZE}, NULL, NULL, 0, site);
  return page;
}

EXPORT int getpagesize(void) { return tell_page(__builtin_return_address(0)); }

/* Only programs that were written for Linux use this, so it gives Linux's answer. */
EXPORT unsigned long getauxval(unsigned long type) {
  if (type == AT_PAGESZ && call_log != NULL) tell_page(__builtin_return_address(0));
  return auxiliary_value(type);
}

EXPORT long sysconf(int name) {
  if (!has_glibc()) return NEXT(sysconf)(name);
  if (name == _SC_TYPED_MEMORY_OBJECTS) return _POSIX_TYPED_MEMORY_OBJECTS;
  if (name == _SC_PAGESIZE) return tell_page(__builtin_return_address(0));
  long value = __sysconf(name);
  /* Programs multiply these by the page size. */
  return (name == _SC_PHYS_PAGES || name == _SC_AVPHYS_PAGES) && value > 0 ? value / (long)(told_page() / host_page())
                                                                           : value;
}

EXPORT void *valloc(size_t size) {
  size_t page = tell_page(__builtin_return_address(0));
  return has_large_pages() ? memalign(page, size) : NEXT(valloc)(size);
}

EXPORT void *pvalloc(size_t size) {
  size_t page = tell_page(__builtin_return_address(0));
  if (!has_large_pages() && NEXT(pvalloc) != NULL) return NEXT(pvalloc)(size);
  return memalign(page, size > PTRDIFF_MAX ? size : (size + page - 1) & -page);
}

/* The vector has one byte for each page of the size that was told. A large page is resident if any part of it is. */
EXPORT int mincore(void *addr, size_t length, unsigned char *vector) {
  size_t page = told_page(), parts = page / host_page();
  if (parts == 1) return NEXT(mincore)(addr, length, vector);
  unsigned char resident[1024];
  for (size_t done = 0, step = sizeof resident * host_page(); done < length; done += step) {
    size_t part = length - done < step ? length - done : step;
    if (NEXT(mincore)((char *)addr + done, part, resident) < 0) return -1;
    for (size_t i = 0; i * host_page() < part; i++) {
      unsigned char *entry = &vector[done / page + i / parts];
      *entry = (i % parts == 0 ? 0 : *entry) | (resident[i] & 1);
    }
  }
  return 0;
}
