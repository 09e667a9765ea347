/* Loads libc and the module MODULE as hosts of other languages do. Usage: by_name MODULE [FUNCTION...] */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#ifdef MODULE
static int at_load;

__attribute__((constructor)) static void look(void) { at_load = access("/dev/shm/made", F_OK); }

int sees(void) { return at_load == 0 && shm_open("/made", O_RDONLY, 0) >= 0; }
#else
/* It prints whether the module sees its object, and each function that a lookup by a handle finds elsewhere. */
int main(int argc, char **argv) {
  close(creat("/dev/shm/made", 0600));
  int (*sees)(void) = dlsym(dlopen(argv[1], RTLD_LAZY | RTLD_DEEPBIND), "sees");
  puts(sees() ? "seen" : "unseen");
  const char *libraries[] = {"libc.so.6", "libpthread.so.0", "librt.so.1", "libdl.so.2"};
  for (int i = 2; i < argc; i++) {
    for (int library = 0; library < 4; library++) {
      void *found = dlsym(dlopen(libraries[library], RTLD_NOW), argv[i]);
      if (found == NULL || found == dlsym(RTLD_DEFAULT, argv[i])) continue;
      puts(argv[i]);
      break;
    }
  }
  return 0;
}
#endif
