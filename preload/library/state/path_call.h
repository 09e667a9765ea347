/* One definition serves all the calls that take a path, and a table says which of their arguments are paths. */
#ifndef MMAPFS_PATH_CALL_H
#define MMAPFS_PATH_CALL_H
#include "state.h"

/* For the argument with this index: it is a path; it is one that follows its directory's descriptor; it is a link's
 * target. */
#define PATH(index) (1 << (index))
#define PATH_AT(index) (PATH(index) | 1 << (8 + (index)))
#define TARGET (PATH(0) | NEVER_RELATIVE)

enum {
  NEVER_RELATIVE = 1 << 16,
  /* The next argument is open's flags, fopen's mode or a size. */
  OPENS = 1 << 17,
  OPENS_STREAM = 1 << 18,
  TRUNCATES = 1 << 19,
  CREATES = 1 << 20,
  /* The call fills in the end of the path, and perhaps returns it. */
  TEMPLATE = 1 << 21,
  /* The call changes the working directory, or the root. */
  CHANGES_DIRECTORY = 1 << 22,
  CHANGES_ROOT = 1 << 23,
  /* The next argument is openat2's `struct open_how`. */
  OPENS_BY_STRUCT = 1 << 24,
  /* The call follows a link to a directory at the end of its path. */
  FOLLOWS = 1 << 25,
  /* It takes a directory's name away, always or with AT_REMOVEDIR in the next argument. */
  REMOVES = 1 << 26,
  REMOVES_BY_FLAG = 1 << 27,
  FLAGS_INDEX_SHIFT = 28,
};

/* It follows unless the argument with this index has AT_SYMLINK_NOFOLLOW. */
#define FOLLOWS_BY_FLAG(index) (FOLLOWS | (index) << FLAGS_INDEX_SHIFT)

struct path_call {
  const char *name;
  int how;
  void *_Atomic next;
};

/* Makes the call of the function that `call` replaces. `site` is where it returns to. */
long pass_path_call(long a, long b, long c, long d, long e, long f, struct path_call *call, const void *site);
/* The same for a system call. */
long pass_system_call(long number, const char *name, int how, long args[6], const void *site);

#define WITH_64(X, name, how) X(name, how) X(name##64, how)
#define DEFINE_PATH_CALL(name, how)                                                                                    \
  static struct path_call call_##name = {#name, how, NULL};                                                            \
  EXPORT any_function replaced_##name __asm__(#name);                                                                  \
  long replaced_##name(long a, long b, long c, long d, long e, long f) {                                               \
    return pass_path_call(a, b, c, d, e, f, &call_##name, __builtin_return_address(0));                                \
  }
#define FIND_PATH_CALL(name, how) call_##name.next = find_next(#name);
#define DEFINE_PATH_CALLS(EACH)                                                                                        \
  EACH(DEFINE_PATH_CALL)                                                                                               \
  FINDS_NEXT static void find_each_path_call(void) { EACH(FIND_PATH_CALL) }
#endif
