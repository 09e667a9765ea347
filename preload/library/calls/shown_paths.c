/* The calls that give a path back. Where a directory stands for /dev/shm, they say /dev/shm. */
#include "../state/state.h"

#include <dirent.h>
#include <fts.h>
#include <ftw.h>
#include <glob.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>

#define EACH_NEXT(X)                                                                                                   \
  X(getcwd) X(get_current_dir_name) X(realpath) X(readlink) X(readlinkat) X(glob) X(nftw) X(ftw) X(fts_open) X(dlopen)
DEFINE_NEXT(EACH_NEXT)

extern void __chk_fail(void) __attribute__((weak, noreturn));

static bool has_directory(void) {
  be_ready();
  return *shm_directory != '\0';
}

/* Copies into a buffer of the caller's, or into a new one. */
static char *hand_back(const char *path, char *into, size_t size) {
  if (strlen(path) >= size && (into != NULL || size != 0)) {
    errno = ERANGE;
    return NULL;
  }
  if (into == NULL) into = malloc(size != 0 ? size : strlen(path) + 1);
  return into == NULL ? NULL : strcpy(into, path);
}

__attribute__((noinline)) static char *shown_cwd(char *into, size_t size) {
  char path[PATH_MAX];
  bool is_in_shm = SYS(getcwd, path, sizeof path) > 0 && show_as_dev_shm(path, sizeof path);
  return is_in_shm && (size != 0 || into == NULL) ? hand_back(path, into, size) : NEXT(getcwd)(into, size);
}

EXPORT char *getcwd(char *into, size_t size) {
  return has_directory() ? shown_cwd(into, size) : NEXT(getcwd)(into, size);
}

EXPORT char *get_current_dir_name(void) {
  char *path = NEXT(get_current_dir_name)();
  if (path == NULL || !has_directory() || below(shm_directory, path) == NULL) return path;
  free(path);
  return getcwd(NULL, 0);
}

__attribute__((noinline)) static char *shown_real_path(const char *path, char *into) {
  char own[PATH_MAX], *buffer = into != NULL ? into : own;
  if (NEXT(realpath)(REDIRECTED(AT_FDCWD, path), buffer) == NULL) return NULL;
  show_as_dev_shm(buffer, PATH_MAX);
  return into != NULL ? into : strdup(own);
}

EXPORT char *realpath(const char *path, char *into) {
  return has_directory() ? shown_real_path(path, into) : NEXT(realpath)(path, into);
}

EXPORT char *canonicalize_file_name(const char *path) { return realpath(path, NULL); }

__attribute__((noinline)) static ssize_t shown_link(int at, const char *path, char *into, size_t size) {
  char target[PATH_MAX + 1];
  long length = size == 0 ? -EINVAL : SYS(readlinkat, at, REDIRECTED(at, path), target, PATH_MAX);
  if (length < 0) return finish(length, 0);
  target[length] = '\0';
  show_as_dev_shm(target, sizeof target);
  length = strnlen(target, size);
  memcpy(into, target, length);
  return length;
}

EXPORT ssize_t readlinkat(int at, const char *path, char *into, size_t size) {
  return has_directory() ? shown_link(at, path, into, size) : NEXT(readlinkat)(at, path, into, size);
}

EXPORT ssize_t readlink(const char *path, char *into, size_t size) {
  return has_directory() ? shown_link(AT_FDCWD, path, into, size) : NEXT(readlink)(path, into, size);
}

/* What _FORTIFY_SOURCE makes of those. */
static void check_size(size_t size, size_t real_size) {
  if (size > real_size) __chk_fail();
}

EXPORT char *__getcwd_chk(char *into, size_t size, size_t real_size) {
  check_size(size, real_size);
  return getcwd(into, size);
}

EXPORT char *__realpath_chk(const char *path, char *into, size_t real_size) {
  check_size(PATH_MAX, real_size);
  return realpath(path, into);
}

EXPORT ssize_t __readlink_chk(const char *path, char *into, size_t size, size_t real_size) {
  check_size(size, real_size);
  return readlink(path, into, size);
}

EXPORT ssize_t __readlinkat_chk(int at, const char *path, char *into, size_t size, size_t real_size) {
  check_size(size, real_size);
  return readlinkat(at, path, into, size);
}

static void *open_directory(const char *path) { return opendir(path); }
static struct dirent *read_directory(void *directory) { return readdir(directory); }
static void close_directory(void *directory) { closedir(directory); }

/* glibc's glob does not call the public opendir and stat, unless it is given them. */
EXPORT int glob(const char *pattern, int flags, int (*on_error)(const char *, int), glob_t *found) {
  if (!has_directory() || flags & GLOB_ALTDIRFUNC || found == NULL) return NEXT(glob)(pattern, flags, on_error, found);
  found->gl_opendir = open_directory;
  found->gl_readdir = read_directory;
  found->gl_closedir = close_directory;
  found->gl_stat = stat;
  found->gl_lstat = lstat;
  int result = NEXT(glob)(pattern, flags | GLOB_ALTDIRFUNC, on_error, found);
  found->gl_flags &= ~GLOB_ALTDIRFUNC;
  return result;
}

/* The innermost walk of this thread that was sent to the directory. */
struct walk {
  __nftw_func_t visit;
  /* The start of its paths, as the program wrote it. */
  const char *given;
  size_t given_length;
};
static __thread const struct walk *walk __attribute__((tls_model("initial-exec")));

static int visit_shown(const char *path, const struct stat *status, int type, struct FTW *place) {
  const char *rest = path + strlen(shm_directory);
  char shown[walk->given_length + strlen(rest) + 1];
  copy_text(mempcpy(shown, walk->given, walk->given_length), rest);
  const char *slash = strrchr(shown, '/');
  return walk->visit(shown, status, type,
                     &(struct FTW){slash == NULL ? 0 : slash + 1 - shown, place == NULL ? 0 : place->level});
}

static int visit_without_place(const char *path, const struct stat *status, int type) {
  return visit_shown(path, status, type, NULL);
}

/* `flags` is -1 for ftw. */
static int walk_directory(const char *path, const char *rest, void *visit, int descriptors, int flags) {
  const struct walk *outer = walk, own = {visit, path, rest - path};
  const char *real = REDIRECTED(AT_FDCWD, path);
  walk = &own;
  int result =
      flags < 0 ? NEXT(ftw)(real, visit_without_place, descriptors) : NEXT(nftw)(real, visit_shown, descriptors, flags);
  walk = outer;
  return result;
}

EXPORT int nftw(const char *path, __nftw_func_t visit, int descriptors, int flags) {
  const char *rest = has_directory() && flags >= 0 ? below_dev_shm(AT_FDCWD, path) : NULL;
  return rest != NULL ? walk_directory(path, rest, visit, descriptors, flags)
                      : NEXT(nftw)(path, visit, descriptors, flags);
}

EXPORT int ftw(const char *path, __ftw_func_t visit, int descriptors) {
  const char *rest = has_directory() ? below_dev_shm(AT_FDCWD, path) : NULL;
  return rest != NULL ? walk_directory(path, rest, visit, descriptors, -1) : NEXT(ftw)(path, visit, descriptors);
}

EXPORT int glob64(const char *pattern, int flags, int (*on_error)(const char *, int), glob64_t *found) {
  return glob(pattern, flags, on_error, (glob_t *)found);
}

EXPORT int nftw64(const char *path, __nftw64_func_t visit, int descriptors, int flags) {
  return nftw(path, (void *)visit, descriptors, flags);
}

EXPORT int ftw64(const char *path, __ftw64_func_t visit, int descriptors) {
  return ftw(path, (void *)visit, descriptors);
}

/* The paths that fts_read then gives are the directory's own. */
EXPORT FTS *fts_open(char *const *paths, int options, int (*compare)(const FTSENT **, const FTSENT **)) {
  if (!has_directory()) return NEXT(fts_open)(paths, options, compare);
  size_t count = 0;
  while (paths[count] != NULL) count++;
  char **real = __builtin_alloca((count + 1) * sizeof *real);
  for (size_t i = 0; i <= count; i++) real[i] = (char *)REDIRECTED(AT_FDCWD, paths[i]);
  return NEXT(fts_open)(real, options, compare);
}

EXPORT FTS64 *fts64_open(char *const *paths, int options, int (*compare)(const FTSENT64 **, const FTSENT64 **)) {
  return (FTS64 *)fts_open(paths, options, (void *)compare);
}

__attribute__((noinline)) static void *load_redirected(const char *path, int flags) {
  return NEXT(dlopen)(REDIRECTED(AT_FDCWD, path), flags);
}

/* dlopen searches the paths of the module that calls it. So any other library is loaded by a tail call. */
EXPORT void *dlopen(const char *path, int flags) {
  bool is_in_shm = has_directory() && below_dev_shm(AT_FDCWD, path) != NULL;
  return (is_in_shm ? load_redirected : NEXT(dlopen))(path, flags);
}
