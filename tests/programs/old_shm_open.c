/* Stands for a glibc before 2.34 on a /dev/shm that is no tmpfs: it puts objects elsewhere. */
#include <fcntl.h>
#include <unistd.h>

int shm_open(const char *name, int flags, mode_t mode) { return open(name + 1, flags, mode); }

int shm_unlink(const char *name) { return unlink(name + 1); }
