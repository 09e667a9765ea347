/*
 * Making a call that takes a path. Where `run` could mount nothing, a path in /dev/shm is sent to its directory. A
 * check records such a path. Under the preload driver, the rules judge a change of size.
 */
#include "path_call.h"

/* Has the rules judge the change of size that the call makes. ENOTTY if it makes none, or is to make it itself. */
static long resize_first(int how, int at, const char *path, long *next_argument) {
  if (how & TRUNCATES) return resize_by_path(path, *next_argument);
  if (!may_judge_sizes()) return -ENOTTY;
  if (how & OPENS_BY_STRUCT) {
    const uint64_t *flags = (const uint64_t *)*next_argument;
    long refusal = is_bad_pointer(flags) ? 0 : admit_truncating_open(at, path, *flags);
    return refusal < 0 ? refusal : -ENOTTY;
  }
  unsigned flags = how & OPENS     ? *next_argument
                   : how & CREATES ? O_WRONLY | O_CREAT | O_TRUNC
                                   : flags_of_stream((const char *)*next_argument);
  long remaining = truncate_before_open(at, path, flags);
  if (remaining >= 0 && how & OPENS) *next_argument = (int)remaining;
  return remaining < 0 ? remaining : -ENOTTY;
}

static int directory_of(int how, const long args[6], int index) {
  return (how & PATH_AT(index)) == PATH_AT(index) ? args[index - 1]
         : index == 0 && how & NEVER_RELATIVE     ? -1
                                                  : AT_FDCWD;
}

static bool follows_last_link(int how, const long args[6], int index) {
  int flags_index = how >> FLAGS_INDEX_SHIFT;
  if (index == 0 && how & NEVER_RELATIVE) return true;
  if (how & OPENS) return !(args[index + 1] & O_NOFOLLOW);
  return how & FOLLOWS && !(flags_index != 0 && args[flags_index] & AT_SYMLINK_NOFOLLOW);
}

/* /dev/shm is a mount point, so `rm -r /dev/shm` only empties it. */
static bool removes_directory_itself(int how, const char *path, long next_argument) {
  bool removes = how & REMOVES || (how & REMOVES_BY_FLAG && next_argument & AT_REMOVEDIR);
  const char *rest = removes ? below(shm_directory, path) : NULL;
  return rest != NULL && rest[strspn(rest, "/")] == '\0';
}

/* With no function, `number` is that of a system call. */
__attribute__((noinline)) static long call_on_paths(any_function *function, long number, int how, long args[6]) {
  char *template = (char *)args[0];
  for (int i = 0; how & 0xff >> i << i; i++) {
    if (!(how & PATH(i))) continue;
    int at = directory_of(how, args, i);
    const char *path = REDIRECTED_WITH(at, (const char *)args[i], follows_last_link(how, args, i));
    if (path != (const char *)args[i] && removes_directory_itself(how, path, args[i + 1])) return finish(-EBUSY, 0);
    args[i] = (long)path;
    long result = how & (OPENS | OPENS_STREAM | OPENS_BY_STRUCT | TRUNCATES | CREATES) && path != NULL
                      ? resize_first(how, at, path, &args[i + 1])
                      : -ENOTTY;
    if (result == -ENOTTY) continue;
    result = finish(result, errno);
    return how & OPENS_STREAM ? 0 : result;
  }
  if (function == NULL) return finish(call_kernel(number, args[0], args[1], args[2], args[3], args[4], args[5]), errno);
  bool may_leave_directory = how & CHANGES_ROOT && can_reach_directory();
  long result = function(args[0], args[1], args[2], args[3], args[4], args[5]);
  if (may_leave_directory && (int)result == 0) follow_new_root();
  if (!(how & TEMPLATE) || (char *)args[0] == template) return result;
  const char *filled = below(shm_directory, (char *)args[0]);
  if (filled == NULL) *template = '\0';
  else copy_text(template + strlen(template) - strlen(filled), filled);
  return result == args[0] ? (long)template : result;
}

/* For a check: the argument that leads into /dev/shm, or NULL. */
static const char *path_in_dev_shm(int how, const long args[6]) {
  for (int i = how & NEVER_RELATIVE ? 1 : 0; how & 0xff >> i << i; i++) {
    const char *path = (const char *)args[i];
    if (how & PATH(i) && below_dev_shm(directory_of(how, args, i), path, follows_last_link(how, args, i)) != NULL)
      return path;
  }
  return NULL;
}

/* It reads the paths after the kernel has, so that a bad pointer is EFAULT, unless the call changes what they mean. */
static long call_and_record(any_function *function, long number, const char *name, int how, long args[6],
                            const void *site) {
  if (call_log == NULL) return call_on_paths(function, number, how, args);
  const long given[] = {args[0], args[1], args[2], args[3], args[4], args[5]};
  bool looks_first = how & (TEMPLATE | CHANGES_DIRECTORY | CHANGES_ROOT);
  const char *path = looks_first ? path_in_dev_shm(how, given) : NULL;
  /* The calls have many ways to say that they failed, and all of them set errno. */
  int saved = errno;
  errno = 0;
  long result = call_on_paths(function, number, how, args);
  if (!looks_first && errno != EFAULT) path = path_in_dev_shm(how, given);
  /* With its length, a question about the directory has another shape than the use of a file. */
  if (path != NULL) record_call(&(struct question){.op = OP_OTHER, .length = strlen(path)}, name, path, -errno, site);
  if (errno == 0) errno = saved;
  return result;
}

long pass_path_call(long a, long b, long c, long d, long e, long f, struct path_call *call, const void *site) {
  any_function *function = call->next != NULL ? call->next : find_next(call->name);
  if (function == NULL) return finish(-ENOSYS, 0);
  be_ready();
  return call_and_record(function, 0, call->name, call->how, (long[]){a, b, c, d, e, f}, site);
}

long pass_system_call(long number, const char *name, int how, long args[6], const void *site) {
  return call_and_record(NULL, number, name, how, args, site);
}
