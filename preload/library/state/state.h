/* What the library knows of this process and of the mount. Each file uses only those before it. */
#ifndef MMAPFS_STATE_H
#define MMAPFS_STATE_H
#include "../base/base.h"

/* descriptors.c: what is known of each descriptor. */
enum descriptor_kind { UNKNOWN, FOREIGN, MAPPED, POOL, DEVICE };
bool is_known_foreign(int fd);
void note_foreign(int fd);
/* Gives what the number stood for until now. */
enum descriptor_kind forget_descriptor(int fd);
/* No descriptor from this one on is known. */
int descriptors_known(void);
/* Gives a number for this use of fd, which is_still_open checks. */
unsigned note_mapped(int fd, int64_t ino, unsigned rights);
/* As far as the calls that this library sees can tell. */
bool seems_open(int fd, unsigned use);
bool is_still_open(int fd, unsigned use);
bool has_other_device(int fd);

/* mount.c: finding the mount, and asking its server. The first three need no lock. */
bool opens_directly(const char *path);
bool serves_dev_shm(void);
bool is_on_mount(int fd);
bool find_mount(void);
long open_in_mount(const char *directory, const char *name, int flags);
/* A refusal is a failure. So is a file that cannot be asked: ENOTTY. */
long ask(int fd, const struct question *question, struct answer *answer);

/* routes.c */
long routed_descriptor(int fd, int flags);

/* templates.c: whole pools, mapped with no access, from which parts are copied. All need the lock. */
struct template_key {
  /* The descriptor that was asked, and what the answer said. */
  int64_t fd, ino, rights, file;
};
uintptr_t find_template(const struct template_key *key);
void keep_template(const struct template_key *key, int routed);
long copy_template(uintptr_t from, uintptr_t addr, size_t length, int prot);
void drop_templates(int fd);

/* One of this process's mappings of the mount. */
struct region {
  uintptr_t start, end;
  /* Of start: in the object or pool, and in the space that pools lie in. */
  int64_t offset, physical;
  int64_t ino;
  unsigned rights;
  int fd;
  unsigned fd_use;
  /* 0 if it has none. */
  int hold;
};

/* holds.c: open files that last as long as a mapping. All need the lock. */
long new_hold(struct question *named);
/* The same from among the spares, or 0. */
int spare_hold(struct question *named);
/* Holds an open file of the program's, and so its locks. 0 if that cannot be done. */
int hold_descriptor(int fd);
/* Takes back a spare that the server had no use for. */
void return_spare(int hold);
void drop_spares(int fd);
void retain_hold(int hold);
void release_hold(int hold);
/* After releases: lets go of the whole hold if nothing uses it, or else of this region's pages. */
void trim_hold(const struct region *gone);
/* Lets go of the hold if nothing uses it. */
void discard_hold(int hold);

/* regions.c: the table of regions. All but the first need the lock. */
bool concerns_regions(const void *addr, size_t length);
size_t region_count(void);
long reserve_regions(size_t more);
/* The region that holds addr or is the first above it, if it starts below end. */
struct region *region_from(uintptr_t addr, uintptr_t end);
void add_region(const struct region *region);
/* Call after the range has been unmapped or replaced. */
void forget_regions(uintptr_t start, uintptr_t end);
void move_regions(uintptr_t from, size_t length, uintptr_t to, size_t new_length, bool keeps_original);
/* Puts private zeroes in place of the regions in a range: all of them, or those made through fd. */
void zero_regions(uintptr_t start, uintptr_t end, int fd);

/* consult.c: `ask`, on the call file if fd is -1, and with a survey if the server wants one. It needs the lock. */
long consult(int fd, struct question *question, struct answer *answer);

/* renumber.c: whatever a descriptor's number stood for is gone, since it is being closed or has been given out anew. */
void renumber(int fd);
#endif
