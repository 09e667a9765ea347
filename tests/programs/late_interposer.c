/* A preloaded library that finds libc's function only when it is called, as fakeroot and faketime may. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <unistd.h>

int access(const char *path, int mode) { return ((__typeof__(&access))dlsym(RTLD_NEXT, "access"))(path, mode); }
