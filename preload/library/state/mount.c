/* Finding the mount, and asking its server. Under the preload driver, /dev/shm counts as the mount, and `run` as its
 * server. */
#include "state.h"

#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

static char root[PATH_MAX];
static _Atomic dev_t mount_device;
/* A device number is given out again. Since Linux 6.8 this is not. */
static _Atomic uint64_t mount_id;

/* Files outside it have the same device number. */
static bool is_on_shared_device;

/* Read early, because a program may clear its environment, and again whenever it calls one of this library's own
 * functions. */
static void read_environment(void) {
  const char *named = *run_directory != '\0' ? NULL : secure_getenv(ROOT_VARIABLE);
  if (named == NULL || *named == '\0')
    named = *run_directory != '\0' && *shm_directory == '\0' ? DEFAULT_ROOT : shm_directory;
  if (*named == '\0' || strlen(named) >= sizeof root / 2) {
    if (root[0] == '\0') copy_text(root, DEFAULT_ROOT);
    return;
  }
  /* Other threads may be reading it, and ThreadSanitizer does not know this library's lock. */
  if (strcmp(root, named) == 0) return;
  bool is_relative = *named != '/' && SYS(getcwd, root, sizeof root / 2 - 1) > 0;
  copy_text(is_relative ? copy_text(root + strlen(root), "/") : root, named);
}

void learn_root(bool shares_device) {
  is_on_shared_device = shares_device;
  read_environment();
}

static const char *path_in_mount(const char *directory, const char *name) {
  static char path[sizeof root + 2 * NAME_MAX];
  copy_text(copy_text(copy_text(path, root), directory), name);
  return path;
}

long open_in_mount(const char *directory, const char *name, int flags) {
  return SYS(openat, AT_FDCWD, path_in_mount(directory, name), flags, 0);
}

long open_typed_name(const char *name, int flags) {
  long fd = *run_directory != '\0' ? open_through_run(name, flags) : open_in_mount(TYPED_DIRECTORY, name, flags);
  return fd == -ENOTTY ? -ENOENT : fd;
}

long open_outermost_pool(int64_t index, int access) {
  char name[24] = "#";
  put_number(name + 1, index);
  return open_typed_name(name, access | O_CLOEXEC);
}

long open_hold_file(void) {
  return *run_directory != '\0' ? open_hold_memory() : open_in_mount(CALL_FILE, "", O_RDONLY | O_CLOEXEC);
}

long create_in_mount(int flags, mode_t mode) { return SYS(openat, AT_FDCWD, root, flags, mode); }

/* It asks the filesystem nothing. */
static struct located locate(int fd, const char *path) {
  /* Older headers lack these. */
  enum { WANTS_MOUNT_ID = 0x5000, MOUNT_ID_WORD = 18 };
  union {
    struct statx status;
    uint64_t words[sizeof(struct statx) / 8];
  } it;
  unsigned wanted = WANTS_MOUNT_ID | STATX_TYPE | STATX_MODE | STATX_UID | STATX_INO | STATX_SIZE | STATX_BLOCKS;
  if (SYS(statx, fd, path, AT_EMPTY_PATH | AT_STATX_DONT_SYNC, wanted, &it) < 0) return (struct located){0};
  return (struct located){
      .device = makedev(it.status.stx_dev_major, it.status.stx_dev_minor),
      .mount_id = it.words[MOUNT_ID_WORD],
      .ino = it.status.stx_ino,
      .size = it.status.stx_size,
      .allocated = it.status.stx_blocks * 512,
      .is_regular = S_ISREG(it.status.stx_mode),
      .is_set_id = it.status.stx_mode & (S_ISUID | S_ISGID),
      .owner = it.status.stx_uid,
  };
}

bool find_named_mount(void) {
  read_environment();
  return find_mount();
}

/* It leaves the environment alone, which another thread may be changing. */
bool find_mount(void) {
  if (root[0] == '\0') read_environment();
  if (!has_glibc()) return false;
  struct located found = locate(AT_FDCWD, path_in_mount(*run_directory != '\0' ? "" : CALL_FILE, ""));
  mount_id = found.mount_id;
  mount_device = found.device;
  return found.device != 0;
}

uint64_t mount_identity(void) { return mix(mount_device, mount_id); }

bool is_mount_device(dev_t device) { return device != 0 && device == mount_device; }

bool serves_dev_shm(void) {
  static _Atomic bool is_known;
  if (!is_known && has_glibc())
    is_known = *run_directory != '\0' || *shm_directory != '\0' || locate(AT_FDCWD, DEFAULT_ROOT CALL_FILE).device != 0;
  return is_known;
}

bool is_on_mount(int fd) { return locate_on_mount(fd, &(struct located){0}); }

bool is_object_descriptor(int fd) { return notes_of(fd) & NOTE_OBJECT || is_on_mount(fd); }

/* On overlayfs a file's device can differ from its directory's. */
static bool is_beside_objects(const struct located *file) {
  return is_mount_device(file->device) || (is_on_shared_device && mount_id != 0 && file->mount_id == mount_id);
}

bool may_be_object(int at, const char *path, struct located *file) {
  *file = locate(at, path);
  return file->is_regular && is_beside_objects(file);
}

__attribute__((noinline)) static bool is_below_root(int fd) {
  char path[strlen(root) + 2];
  return path_of_descriptor(fd, path, sizeof path) && below(root, path) != NULL;
}

bool is_in_control_directory(int fd) {
  char path[strlen(root) + sizeof CONTROL_DIRECTORY + 1];
  const char *rest = path_of_descriptor(fd, path, sizeof path) ? below(root, path) : NULL;
  return rest != NULL && below(CONTROL_DIRECTORY, rest) != NULL;
}

bool locate_on_mount(int fd, struct located *file) { return locate_any_on_mount(fd, file) && file->is_regular; }

bool locate_any_on_mount(int fd, struct located *file) {
  *file = locate(fd, "");
  if (*run_directory != '\0') return is_beside_objects(file) && (!is_on_shared_device || is_below_root(fd));
  dev_t device = file->device;
  /* While no mount is known, each other filesystem without a disk is a reason to look for one, once. */
  static struct memo others[16];
  uint64_t key = mix(device, file->mount_id), unused;
  if (device != 0 && major(device) == 0 && mount_device == 0 && !recall(&others[key % 16], key, &unused)) {
    lock();
    if (!find_mount()) remember(&others[key % 16], key, 0);
    unlock(0);
  }
  return is_mount_device(device);
}

static long ask_with(int fd, const struct question *question, const char *text, uintptr_t hold_page,
                     struct answer *answer) {
  static union message message;
  memset(&message, 0, sizeof message);
  message.question = *question;
  message.question.version = PROTOCOL_VERSION;
  if (text != NULL) memcpy(message.text, text, strnlen(text, TEXT_SIZE - 1));
  long result = *run_directory != '\0' ? ask_run(fd, &message, hold_page) : SYS(ioctl, fd, CALL_IOCTL, &message);
  if (result < 0) return result;
  *answer = message.answer;
  return answer->status == STATUS_REFUSED ? -answer->error : 0;
}

long ask(int fd, const struct question *question, struct answer *answer) {
  return ask_with(fd, question, NULL, 0, answer);
}

long lock_and_ask(int fd, struct question question, struct answer *answer) {
  lock();
  long result = ask(fd, &question, answer);
  unlock(0);
  return result;
}

long ask_with_hold(int fd, const struct question *question, uintptr_t page, struct answer *answer) {
  return ask_with(fd, question, NULL, page, answer);
}

struct exchange {
  const struct question *question;
  const char *text;
  struct answer *answer;
};

static long open_and_ask(void *argument) {
  struct exchange *exchange = argument;
  long fd = open_in_mount(CALL_FILE, "", O_RDONLY | O_CLOEXEC);
  if (fd < 0) return -ENOTTY;
  long result = ask_with(fd, exchange->question, exchange->text, 0, exchange->answer);
  SYS(close, fd);
  return result;
}

long ask_call_file(const struct question *question, const char *text, struct answer *answer) {
  if (*run_directory != '\0') return ask_with(-1, question, text, 0, answer);
  return in_helper_thread(open_and_ask, &(struct exchange){question, text, answer}, -1);
}
