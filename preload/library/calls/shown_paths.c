/* The calls that give a path back. Where a directory stands for /dev/shm, they say /dev/shm. */
#define SEES_PATHS
#include "../base/versions.h"
#include "../state/state.h"

#include <dirent.h>
#include <fts.h>
#include <ftw.h>
#include <glob.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>

#define EACH_NEXT(X) X(getcwd) X(get_current_dir_name) X(readlinkat) X(readlink) X(ftw) X(fts_open)
DEFINE_NEXT(EACH_NEXT)

extern void __chk_fail(void) __attribute__((weak, noreturn));

/* Most paths fit in this, and a signal stack may have no room for the longest. */
#define USUAL_SIZE (strlen(shm_directory) + 256)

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

static char *shown_cwd(char *into, size_t size, size_t room) {
  char path[room];
  long length = SYS(getcwd, path, room);
  if (length == -ERANGE && room < PATH_MAX) return shown_cwd(into, size, PATH_MAX);
  return length > 0 && show_as_dev_shm(path, room) ? hand_back(path, into, size) : NEXT(getcwd)(into, size);
}

EXPORT char *getcwd(char *into, size_t size) {
  bool is_valid = into == NULL || (size != 0 && !is_bad_pointer(into));
  return has_directory() && is_valid ? shown_cwd(into, size, USUAL_SIZE) : NEXT(getcwd)(into, size);
}

EXPORT char *get_current_dir_name(void) {
  char *path = NEXT(get_current_dir_name)();
  if (path == NULL || !has_directory() || below(shm_directory, path) == NULL) return path;
  free(path);
  return getcwd(NULL, 0);
}

static char *real_path(enum version version, const char *path, char *into) {
  be_ready();
  const char *real = REDIRECTED_WITH(AT_FDCWD, path, true);
  char *found = NEXT_VERSION(realpath, version)(real, into);
  if (into != NULL) {
    /* After a failure it may have the part that could be resolved. */
    if (found != NULL || real != path) show_as_dev_shm(into, PATH_MAX);
    return found;
  }
  if (found == NULL || *shm_directory == '\0' || below(shm_directory, found) == NULL) return found;
  size_t size = strlen(found) + sizeof DEFAULT_ROOT;
  char *shown = realloc(found, size);
  if (shown == NULL) free(found);
  else show_as_dev_shm(shown, size);
  return shown;
}

EXPORT_VERSIONS_OF_X86(realpath, char *, real_path, (const char *path, char *into), path, into)

EXPORT char *canonicalize_file_name(const char *path) { return real_path(LATEST, path, NULL); }

__attribute__((noinline)) static bool is_in_proc(int at, const char *path) {
  struct stat link, proc;
  return SYS(newfstatat, at, path, &link, AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH) == 0 &&
         SYS(newfstatat, AT_FDCWD, "/proc/self", &proc, 0) == 0 && link.st_dev == proc.st_dev;
}

static ssize_t shown_link(int at, const char *path, char *into, size_t size, size_t room) {
  char target[room + sizeof DEFAULT_ROOT];
  long length = SYS(readlinkat, at, path, target, room);
  if (length < 0) return finish(length, 0);
  if ((size_t)length == room && room < PATH_MAX) return shown_link(at, path, into, size, PATH_MAX);
  target[length] = '\0';
  /* A program may size its buffer by lstat, so the target must not grow. The size of a link in /proc means nothing. */
  bool would_grow = strlen(shm_directory) < strlen(DEFAULT_ROOT) && below(shm_directory, target) != NULL;
  if (!would_grow || is_in_proc(at, path)) show_as_dev_shm(target, sizeof target);
  length = strnlen(target, size);
  memcpy(into, target, length);
  return length;
}

static ssize_t read_link(int at, const char *path, char *into, size_t size) {
  const char *real = REDIRECTED(at, path);
  bool is_valid = (int)size > 0 && !is_bad_pointer(into);
  return is_valid ? shown_link(at, real, into, size, USUAL_SIZE) : NEXT(readlinkat)(at, real, into, size);
}

EXPORT ssize_t readlinkat(int at, const char *path, char *into, size_t size) {
  return has_directory() ? read_link(at, path, into, size) : NEXT(readlinkat)(at, path, into, size);
}

EXPORT ssize_t readlink(const char *path, char *into, size_t size) {
  return has_directory() ? read_link(AT_FDCWD, path, into, size) : NEXT(readlink)(path, into, size);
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
  return real_path(LATEST, path, into);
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
static int match_paths(enum version version, const char *pattern, int flags, int (*on_error)(const char *, int),
                       glob_t *found) {
  if (!has_directory() || flags & GLOB_ALTDIRFUNC || found == NULL)
    return NEXT_VERSION(glob, version)(pattern, flags, on_error, found);
  found->gl_opendir = open_directory;
  found->gl_readdir = read_directory;
  found->gl_closedir = close_directory;
  found->gl_stat = stat;
  found->gl_lstat = lstat;
  int result = NEXT_VERSION(glob, version)(pattern, flags | GLOB_ALTDIRFUNC, on_error, found);
  found->gl_flags &= ~GLOB_ALTDIRFUNC;
  return result;
}

#define GLOB_PARAMETERS (const char *pattern, int flags, int (*on_error)(const char *, int), glob_t *found)
EXPORT_VERSIONS(glob, int, match_paths, GLOB_PARAMETERS, pattern, flags, on_error, found)
EXPORT_VERSIONS(glob64, int, match_paths, GLOB_PARAMETERS, pattern, flags, on_error, found)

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

/* Without `next_nftw`, it is a call of ftw. */
static int walk_directory(const char *path, const char *rest, void *visit, int descriptors, int flags,
                          __typeof__(&nftw) next_nftw) {
  const struct walk *outer = walk, own = {visit, path, rest - path};
  char real[strlen(shm_directory) + strlen(rest) + 1];
  join_paths(real, shm_directory, rest);
  walk = &own;
  int result = next_nftw == NULL ? NEXT(ftw)(real, visit_without_place, descriptors)
                                 : next_nftw(real, visit_shown, descriptors, flags);
  walk = outer;
  return result;
}

static int walk_tree(enum version version, const char *path, __nftw_func_t visit, int descriptors, int flags) {
  const char *rest = has_directory() ? below_dev_shm(AT_FDCWD, path, !(flags & FTW_PHYS)) : NULL;
  __typeof__(&nftw) next = NEXT_VERSION(nftw, version);
  return rest != NULL ? walk_directory(path, rest, visit, descriptors, flags, next)
                      : next(path, visit, descriptors, flags);
}

#define NFTW_PARAMETERS (const char *path, __nftw_func_t visit, int descriptors, int flags)
EXPORT_VERSIONS_OF_X86(nftw, int, walk_tree, NFTW_PARAMETERS, path, visit, descriptors, flags)
EXPORT_VERSIONS_OF_X86(nftw64, int, walk_tree, NFTW_PARAMETERS, path, visit, descriptors, flags)

EXPORT int ftw(const char *path, __ftw_func_t visit, int descriptors) {
  const char *rest = has_directory() ? below_dev_shm(AT_FDCWD, path, true) : NULL;
  return rest != NULL ? walk_directory(path, rest, visit, descriptors, 0, NULL) : NEXT(ftw)(path, visit, descriptors);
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
  for (size_t i = 0; i <= count; i++)
    real[i] = (char *)REDIRECTED_WITH(AT_FDCWD, paths[i], options & (FTS_LOGICAL | FTS_COMFOLLOW));
  return NEXT(fts_open)(real, options, compare);
}

EXPORT FTS64 *fts64_open(char *const *paths, int options, int (*compare)(const FTSENT64 **, const FTSENT64 **)) {
  return (FTS64 *)fts_open(paths, options, (void *)compare);
}
