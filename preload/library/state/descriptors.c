/*
 * What is known of each descriptor.
 *
 * A number can be closed and given out again unseen: by freopen, by a raw system call, or in the child of _Fork. So
 * what is noted here is a hint. Before it decides which bytes a call gets, the kernel is asked which file the number
 * has now.
 */
#include "state.h"

#include <sys/stat.h>

enum { MAX_KNOWN = 1 << 20 };
/* The low bits of an entry. The rest counts the times that the number has been closed. */
enum { KIND_MASK = 7 };

static _Atomic unsigned entries[MAX_KNOWN];
static _Atomic uint8_t notes[MAX_KNOWN];
static _Atomic int64_t reported_inodes[MAX_KNOWN];
/* No entry from here on is in use. */
static _Atomic int high_water;
static _Atomic int open_devices;
static int64_t device_ino;

static unsigned entry_of(int fd) { return fd >= 0 && fd < high_water ? entries[fd] : UNKNOWN; }

static bool admit(int fd) {
  if (fd < 0 || fd >= MAX_KNOWN) return false;
  for (int seen = high_water; seen <= fd && !atomic_compare_exchange_weak(&high_water, &seen, fd + 1);) continue;
  return true;
}

static void set_kind(int fd, unsigned kind) {
  if (admit(fd)) entries[fd] = (entries[fd] & ~KIND_MASK) | kind;
}

unsigned notes_of(int fd) { return fd >= 0 && fd < high_water ? notes[fd] : 0; }

void add_notes(int fd, unsigned more) {
  if ((notes_of(fd) & more) != more && admit(fd)) notes[fd] |= more;
}

int64_t reported_inode(int fd) { return notes_of(fd) & NOTE_MAPPED ? reported_inodes[fd] : 0; }

void note_reported(int fd, int64_t ino) {
  if (admit(fd)) reported_inodes[fd] = ino;
  add_notes(fd, NOTE_MAPPED);
}

bool is_pool_descriptor(int fd) { return (entry_of(fd) & KIND_MASK) == POOL; }

static int64_t ino_of(int fd) {
  struct stat status;
  return SYS(fstat, fd, &status) == 0 ? (int64_t)status.st_ino : 0;
}

unsigned note_mapped(int fd, unsigned rights) {
  bool overlays = rights & RIGHT_OVERLAYS;
  if (overlays && fd < MAX_KNOWN && (entry_of(fd) & KIND_MASK) != DEVICE) open_devices++;
  if (overlays) device_ino = ino_of(fd);
  set_kind(fd, overlays ? DEVICE : rights & RIGHT_POOL ? POOL : MAPPED);
  return entry_of(fd);
}

bool seems_open(int fd, unsigned use) { return use != UNKNOWN && entry_of(fd) == use; }

bool has_other_device(int fd) { return open_devices > 0 && ino_of(fd) != device_ino; }

int descriptors_known(void) { return high_water; }

enum descriptor_kind forget_descriptor(int fd) {
  unsigned kind = entry_of(fd) & KIND_MASK, noted = notes_of(fd);
  if ((kind == UNKNOWN && noted == 0) || is_vfork_child()) return UNKNOWN;
  if (noted & NOTE_MAPPED && reported_inodes[fd] != 0) reported_inodes[fd] = 0;
  entries[fd] = (entries[fd] | KIND_MASK) + 1;
  notes[fd] = 0;
  if (kind == DEVICE) open_devices--;
  return kind;
}
