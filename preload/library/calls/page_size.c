/* sysconf and getpagesize. */
#include "../state/state.h"

/* glibc's own name for it, which needs no dlsym: allocators call sysconf before anything is set up. */
extern long __sysconf(int name) __attribute__((weak));
#define EACH_NEXT(X) X(sysconf)
DEFINE_NEXT(EACH_NEXT)

static long told_page(void) {
  be_ready();
  return layout.page > host_page() ? layout.page : host_page();
}

EXPORT int getpagesize(void) { return told_page(); }

EXPORT long sysconf(int name) {
  if (!has_glibc()) return NEXT(sysconf)(name);
  if (name == _SC_TYPED_MEMORY_OBJECTS) return _POSIX_TYPED_MEMORY_OBJECTS;
  if (name == _SC_PAGESIZE) return told_page();
  long value = __sysconf(name);
  /* Programs multiply these by the page size. */
  return (name == _SC_PHYS_PAGES || name == _SC_AVPHYS_PAGES) && value > 0 ? value / (told_page() / (long)host_page()) : value;
}
