/* What the library knows of this process and of the mount. Each file uses only those before it. */
#ifndef MMAPFS_STATE_H
#define MMAPFS_STATE_H
#include "../base/base.h"

#include <semaphore.h>
#include <sys/uio.h>

/* descriptors.c: what is known of each descriptor. */
enum descriptor_kind { UNKNOWN, MAPPED, POOL, DEVICE };
/* Gives what the number stood for until now. */
enum descriptor_kind forget_descriptor(int fd);
/* No descriptor from this one on is known. */
int descriptors_known(void);
/* Gives a number for this use of fd, which seems_open checks. */
unsigned note_mapped(int fd, unsigned rights);
/* As far as the calls that this library sees can tell. */
bool seems_open(int fd, unsigned use);
bool has_other_device(int fd);
bool is_pool_descriptor(int fd);
/* It came from shm_open; it has been mapped. */
enum { NOTE_OBJECT = 1, NOTE_MAPPED = 2 };
/* The inode whose mapping through fd the server has heard of, or 0. */
int64_t reported_inode(int fd);
void note_reported(int fd, int64_t ino);
unsigned notes_of(int fd);
void add_notes(int fd, unsigned notes);

/* run_socket.c: `run`'s own process, under the preload driver. All need the lock. */
/* The answer replaces the question. ENOTTY if there is nobody to ask. With `hold_page`, a new hold is mapped there. */
long ask_run(int fd, union message *message, uintptr_t hold_page);
long open_hold_memory(void);
/* Opens a name of the typed directory, or gives ENOTTY likewise. */
long open_through_run(const char *name, int flags);
/* Says once that the rules have turned off. A helper thread cannot, so call it after one that has asked. */
void warn_if_unheard(void);
const struct board *map_board_of_run(void);

/* mount.c: finding the mount, and asking its server. Those up to mount_identity need no lock. */
struct located {
  dev_t device;
  uint64_t mount_id;
  /* Only the preload driver can rely on the sizes. */
  int64_t ino, size, allocated;
  bool is_regular, is_set_id;
  uid_t owner;
};
/* Under the preload driver: whether it is a file on the filesystem that has the objects. */
bool may_be_object(int at, const char *path, struct located *file);
bool serves_dev_shm(void);
bool is_on_mount(int fd);
bool locate_on_mount(int fd, struct located *file);
/* The same for a file of any type, and not only a regular one. */
bool locate_any_on_mount(int fd, struct located *file);
/* It came from shm_open, or is on the mount. */
bool is_object_descriptor(int fd);
bool is_in_control_directory(int fd);
bool is_mount_device(dev_t device);
/* A number that tells the mount from an earlier one at the same place. */
uint64_t mount_identity(void);
void learn_root(bool shares_device);
bool find_mount(void);
/* The same, after reading the environment again. */
bool find_named_mount(void);
long open_in_mount(const char *directory, const char *name, int flags);
/* Opens a pool, an expression, `#N`, ALL_POOLS or a grant. */
long open_typed_name(const char *name, int flags);
/* `index` counts from 0, as in an extent. */
long open_outermost_pool(int64_t index, int access);
/* Opens a file that can become a hold. */
long open_hold_file(void);
/* Opens its root, for O_TMPFILE. */
long create_in_mount(int flags, mode_t mode);
/* A refusal is a failure. So is a file that cannot be asked: ENOTTY. */
long ask(int fd, const struct question *question, struct answer *answer);
/* The same for a caller that may not have the lock. */
long lock_and_ask(int fd, struct question question, struct answer *answer);
/* The same under the preload driver, with a new hold that is mapped at `page`. */
long ask_with_hold(int fd, const struct question *question, uintptr_t page, struct answer *answer);
/* The same on the call file, with a text or NULL. */
long ask_call_file(const struct question *question, const char *text, struct answer *answer);

/* semaphores.c: named semaphores, where glibc's own would go astray. */
/* False also for a name that libc refuses, since each version has its own errno for that. */
bool is_own_semaphore_name(const char *name);
/* Gives its address. */
long open_own_semaphore(const char *name, int flags, mode_t mode, unsigned value);
/* False if it is not one of these. */
bool close_own_semaphore(sem_t *address);
long unlink_own_semaphore(const char *name);

/* describe.c: what a rule may know of a call. */
/* Fills in the kind and size of the file behind `fd`, and gives a number that no other file has. */
uint64_t describe_file(struct question *call);
void describe_access(struct question *call);
void describe_lock(struct question *call);
static inline bool is_on_name(const struct question *call) {
  return call->op >= OP_SHM_OPEN && call->op <= OP_SEM_OPEN;
}
/* The largest page of any profile. */
enum { LARGE_PAGE = 16384 };
/* Calls of one shape get one answer from every built-in profile. tests/preload/shapes.test.js checks that. */
uint64_t shape_of(const struct question *call);

/* call_log.c: the record of calls that `mmapfs check` reads. */
void open_call_log(const char *path);
/* `function` is for OP_OTHER, and `text` for a name or path. `result` is the call's. `site` is where it returns to. */
void record_call(const struct question *call, const char *function, const char *text, long result, const void *site);
void record_own_start(int argc, char **argv);
/* Notes a System V segment, and gives the number of others that COMMAND has made and that still exist. */
int count_other_segments(int id);
void record_program(const char *path, bool keeps_library);
/* describe_file for the call log. It then knows the file to have these facts, and with `is_object` to be an shm object.
 */
void describe_for_call_log(struct question *call, bool is_object, int64_t gains);

/* origins.c: where this process's mappings start, for `mmapfs check`. */
void note_origin(uintptr_t start, size_t length, bool is_fixed);
/* Call before munmap, while no other thread can be given these addresses. */
void forget_origin(uintptr_t start, size_t length);
/* An address that is aligned as this one would be on a system with pages of LARGE_PAGE. */
uintptr_t address_on_target(uintptr_t addr, size_t length);

/* setup.c: what this process is under. */
struct setup {
  _Atomic bool is_ready;
  unsigned traits;
  /* NULL if the server has sent none. */
  const struct board *_Atomic board;
  uint64_t board_mount;
};
extern struct setup setup;
void prepare(void);
/* Call before `setup`, `layout` or `call_log` is read. */
static inline void be_ready(void) {
  if (!setup.is_ready) prepare();
}
/* Learns of the mount, once. */
void greet(void);
bool board_has(unsigned flags);
/* Whether a mapping needs no question now: that of any file, or of this one of the mount. */
bool no_file_needs_question(void);
bool needs_no_question(int fd, int64_t ino);

/* Whether the server wants to hear of this inode, or of one that shares its slot on the board. */
bool is_flagged(int64_t ino);

/* sizes.c: changing an object's size under the preload driver. */
/* Whether a rule could refuse a change of size: of any file, or of this one. */
bool may_judge_sizes(void);
bool judges_size_of(const struct located *file);
/* Gives the size that the rules would give it in place of `size`, or their refusal. */
long admit_size(int fd, const struct located *file, int64_t size);
/* Whether `run` would give it this size with no other effect than the caller's own call has. */
bool can_be_left_to_run(const struct located *file, int64_t size);
/* Takes the pages of a range, under reserve=on. */
long reserve_pages(int fd, const struct located *file, int64_t from, int64_t to);
/* Tells `run` that an object could not grow, and gives ENOSPC. */
long report_no_space(int fd, int64_t size, bool is_reservation);
/* These three give ENOTTY if the call is still to be made. */
long grow_object(int fd, int64_t size);
long resize_object(int fd, const struct located *file, int64_t size, int64_t facts);
long resize_by_path(const char *path, int64_t size);
/* The flags with which fopen opens a file, as far as O_TRUNC is concerned. */
unsigned flags_of_stream(const char *mode);
/* Has the rules judge an open's O_TRUNC. Gives their refusal, or the flags to open with. */
long truncate_before_open(int at, const char *path, unsigned flags);
/* The same for an open that is made elsewhere. It changes nothing, and gives the refusal or 0. */
long admit_truncating_open(int at, const char *path, unsigned flags);

/* windows.c: under the preload driver, a file whose bytes are in a pool's. */
bool is_window(int fd);
/* In place of an offset. */
enum { AT_POSITION = -1 };
/* Reads or writes one. ENOTTY for any other file. */
long transfer_window(int fd, bool writes, const struct iovec *parts, int count, off_t at);

/* One of this process's mappings that the library keeps track of. */
struct region {
  uintptr_t start, end;
  /* Of start: in the object or pool, and in the space that pools lie in. */
  int64_t offset, physical;
  /* 0 if it is not on the mount. */
  int64_t ino;
  unsigned rights;
  int fd;
  unsigned fd_use;
  /* 0 if it has none. */
  int hold;
};

/* templates.c: whole files, mapped once, from which parts are copied. All need the lock. */
struct template_key {
  /* The mount, and what its answer said. */
  int64_t mount, ino, rights, file;
};
struct template {
  struct template_key key;
  /* 0 if it is not in use. */
  uintptr_t start;
  size_t length;
  /* It goes when this descriptor is closed. */
  int fd;
};
struct template *find_template(const struct template_key *key);
void keep_template(const struct template_key *key, int routed, int fd);
long copy_template(const struct template *from, off_t offset, uintptr_t addr, size_t length, int prot);
void drop_templates(int fd);
/* Drops them all, and keeps none from now on. */
void give_up_templates(void);

/* holds.c: open files that last as long as a mapping. All need the lock. */
long new_hold(struct question *named);
/* Under the preload driver: gives a new hold that has gone along with the question, unless that is refused. */
long ask_with_new_hold(int fd, struct question *question, struct answer *answer);
/* `new_hold` from among the spares, or 0. */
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
/* Works out anew which holds these regions use, and lets go of the others. */
void recount_holds(const struct region *regions, size_t count);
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
/* What munmap does on a system whose mappings lie over the data: it leaves private zeroes. */
long zero_range(uintptr_t start, uintptr_t end);
void zero_regions_of(int fd);

/* limits.c: after ENOMEM from mmap, the fact of the limit that the process has reached, or 0. */
int64_t limit_reached(const struct question *call);

/* addresses.c: what /proc says of this process's addresses. All but the first need the lock. */
uintptr_t nearest_free_range(uintptr_t hint, size_t length, bool goes_down);
long scan_target(struct question *question);
/* A mapping of the mount that was made without a question, and so has no region. */
bool find_untracked_mapping(uintptr_t addr, struct region *found);

/* consult.c: `ask`, on the call file if fd is -1, and with a scan of /proc/self/maps if the server wants one. It needs
 * the lock. */
long consult(int fd, struct question *question, const char *text, struct answer *answer);
/* The same on the call file, unless a call of that shape has been allowed before. It needs no lock. */
long consult_once(struct question *question, const char *text, struct answer *answer);

/* closing.c: whatever a descriptor's number stood for is gone, since it is being closed or has been given out anew. */
void descriptor_ended(int fd);
/* Notes that `copy` is a new duplicate of `fd`, and gives it. */
int copied(int fd, int copy);

/* mapping.c: carrying out an mmap by the rules. Both give ENOTTY if there is no server to ask. */
/* `asked_fd` is on the mount, or -1. It needs the lock. */
long map_by_rules(const struct question *call, int asked_fd);
/* For what is not on the mount, under scope=all. `call` has been described. */
long map_elsewhere(struct question *call);
/* Gives `use` a descriptor for physical memory, with at least this access. ENOENT if there is no pool. It needs the
 * lock. */
long with_physical_memory(long (*use)(int pool, const struct question *call), const struct question *call, int access);
#endif
