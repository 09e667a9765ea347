/* The calls on a path that change no size. Only a directory that stands for /dev/shm, and a check, need them. */
#define SEES_PATHS
#include "../state/path_call.h"

/* clang-format off */
#define FOLLOWED (PATH(0) | FOLLOWS)
#define EACH_PATH_CALL(X) \
  WITH_64(X, stat, FOLLOWED) WITH_64(X, lstat, PATH(0)) WITH_64(X, fstatat, PATH_AT(1) | FOLLOWS_BY_FLAG(3)) \
  WITH_64(X, __xstat, PATH(1) | FOLLOWS) WITH_64(X, __lxstat, PATH(1)) \
  WITH_64(X, __fxstatat, PATH_AT(2) | FOLLOWS_BY_FLAG(4)) X(statx, PATH_AT(1) | FOLLOWS_BY_FLAG(2)) \
  X(mknod, PATH(0)) X(mknodat, PATH_AT(1)) X(__xmknod, PATH(1)) X(__xmknodat, PATH_AT(2)) \
  WITH_64(X, statfs, FOLLOWED) WITH_64(X, statvfs, FOLLOWED) X(pathconf, FOLLOWED) X(ftok, FOLLOWED) \
  X(access, FOLLOWED) X(eaccess, FOLLOWED) X(euidaccess, FOLLOWED) X(faccessat, PATH_AT(1) | FOLLOWS_BY_FLAG(3)) \
  X(mkdir, PATH(0)) X(mkdirat, PATH_AT(1)) X(mkfifo, PATH(0)) X(mkfifoat, PATH_AT(1)) \
  X(unlink, PATH(0)) X(unlinkat, PATH_AT(1) | REMOVES_BY_FLAG) X(rmdir, PATH(0) | REMOVES) X(remove, PATH(0) | REMOVES) \
  X(rename, PATH(0) | PATH(1) | REMOVES) X(renameat, PATH_AT(1) | PATH_AT(3) | REMOVES) \
  X(renameat2, PATH_AT(1) | PATH_AT(3) | REMOVES) \
  X(link, PATH(0) | PATH(1)) X(linkat, PATH_AT(1) | PATH_AT(3)) \
  X(symlink, TARGET | PATH(1)) X(symlinkat, TARGET | PATH_AT(2)) \
  X(chmod, FOLLOWED) X(lchmod, PATH(0)) X(fchmodat, PATH_AT(1) | FOLLOWS_BY_FLAG(3)) \
  X(chown, FOLLOWED) X(lchown, PATH(0)) X(fchownat, PATH_AT(1) | FOLLOWS_BY_FLAG(4)) \
  X(utime, FOLLOWED) X(utimes, FOLLOWED) X(lutimes, PATH(0)) X(futimesat, PATH_AT(1) | FOLLOWS) \
  X(utimensat, PATH_AT(1) | FOLLOWS_BY_FLAG(3)) \
  X(getxattr, FOLLOWED) X(lgetxattr, PATH(0)) X(setxattr, FOLLOWED) X(lsetxattr, PATH(0)) \
  X(listxattr, FOLLOWED) X(llistxattr, PATH(0)) X(removexattr, FOLLOWED) X(lremovexattr, PATH(0)) \
  X(chdir, FOLLOWED | CHANGES_DIRECTORY) X(chroot, FOLLOWED | CHANGES_ROOT) X(opendir, FOLLOWED) \
  WITH_64(X, scandir, FOLLOWED) WITH_64(X, scandirat, PATH_AT(1) | FOLLOWS) \
  WITH_64(X, mkstemp, PATH(0) | TEMPLATE) WITH_64(X, mkstemps, PATH(0) | TEMPLATE) X(mktemp, PATH(0) | TEMPLATE) \
  WITH_64(X, mkostemp, PATH(0) | TEMPLATE) WITH_64(X, mkostemps, PATH(0) | TEMPLATE) X(mkdtemp, PATH(0) | TEMPLATE) \
  X(tempnam, FOLLOWED) X(inotify_add_watch, PATH(1) | FOLLOWS) X(fanotify_mark, PATH_AT(4) | FOLLOWS) \
  X(name_to_handle_at, PATH_AT(1)) X(mount, TARGET | PATH(1)) X(umount, PATH(0)) X(umount2, PATH(0)) \
  X(posix_spawn_file_actions_addopen, PATH(2)) X(posix_spawn_file_actions_addchdir_np, PATH(1) | FOLLOWS)
/* clang-format on */
EACH_PATH_CALL(DEFINE_PATH_CALL)

/* Before 2.33 glibc has none of these five, and a program calls __xstat and its relatives. It may still look them up.
 */
static long own_fstatat(int at, const char *path, void *status, int flags) {
  return finish(SYS(newfstatat, at, path, status, flags), errno);
}

static long own_stat(const char *path, void *status) { return own_fstatat(AT_FDCWD, path, status, 0); }

static long own_lstat(const char *path, void *status) {
  return own_fstatat(AT_FDCWD, path, status, AT_SYMLINK_NOFOLLOW);
}

static long own_mknodat(int at, const char *path, mode_t mode, dev_t device) {
  return finish(device > UINT32_MAX ? -EINVAL : SYS(mknodat, at, path, mode, device), errno);
}

static long own_mknod(const char *path, mode_t mode, dev_t device) { return own_mknodat(AT_FDCWD, path, mode, device); }

FINDS_NEXT static void find_each_path_call(void) {
  EACH_PATH_CALL(FIND_PATH_CALL)
  if (call_stat.next != NULL) return;
  call_stat.next = call_stat64.next = own_stat;
  call_lstat.next = call_lstat64.next = own_lstat;
  call_fstatat.next = call_fstatat64.next = own_fstatat;
  call_mknod.next = own_mknod;
  call_mknodat.next = own_mknodat;
}
