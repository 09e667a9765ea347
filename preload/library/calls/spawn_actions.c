/* The opens that posix_spawn makes in its child, where glibc calls nothing that can be replaced. */
#include "spawn_actions.h"

/* An entry of glibc's list. No header has it, so `has_known_layout` checks it before it is relied on. */
struct action {
  enum { OPEN = 2, CHDIR, FCHDIR } kind;
  union {
    struct {
      int fd;
      const char *path;
      int flags;
      mode_t mode;
    } open;
    const char *directory;
    int directory_fd;
  };
};

static bool has_known_layout(void) {
  static _Atomic bool is_known;
  posix_spawn_file_actions_t sample;
  if (is_known || posix_spawn_file_actions_init(&sample) != 0) return is_known;
  if (posix_spawn_file_actions_addclose(&sample, 0) == 0 &&
      posix_spawn_file_actions_addopen(&sample, 1, "", O_TRUNC, 0123) == 0) {
    const struct action *second = (const struct action *)sample.__actions + 1;
    is_known =
        second->kind == OPEN && second->open.fd == 1 && second->open.flags == O_TRUNC && second->open.mode == 0123;
  }
  posix_spawn_file_actions_destroy(&sample);
  return is_known;
}

/* What the child's earlier actions have done to the meaning of a path. */
struct place {
  /* Its working directory is `directory`, taken from `at`. That is -1 if it is not known. */
  int at;
  const char *directory;
  /* A link such as /dev/stdout may then lead elsewhere in the child, and is not followed. */
  bool has_other_descriptors;
};

static long admit_from(const struct action *action, const struct action *end, struct place place) {
  for (; action < end; action++) {
    if (action->kind == FCHDIR) {
      place.at = place.has_other_descriptors ? -1 : action->directory_fd;
      place.directory = "";
    } else if (action->kind == CHDIR || action->kind == OPEN) {
      const char *named = action->kind == CHDIR ? action->directory : action->open.path;
      char path[strlen(place.directory) + strlen(named) + sizeof "/"];
      join_paths(path, *named == '/' ? "" : place.directory, named);
      if (action->kind == CHDIR) {
        place.directory = strcat(path, "/");
        return admit_from(action + 1, end, place);
      }
      long result =
          admit_truncating_open(place.at, path, action->open.flags | (place.has_other_descriptors ? O_NOFOLLOW : 0));
      if (result < 0) return result;
    }
    place.has_other_descriptors |= action->kind != FCHDIR;
  }
  return 0;
}

long admit_spawn_actions(const posix_spawn_file_actions_t *actions) {
  if (actions == NULL || !may_judge_sizes() || !has_known_layout()) return 0;
  const struct action *first = (const struct action *)actions->__actions;
  return admit_from(first, first + actions->__used, (struct place){AT_FDCWD, "", false});
}

/* `kinds` has a bit for each. Where the list cannot be read, it may have any. */
static bool has_action(const posix_spawn_file_actions_t *actions, unsigned kinds) {
  if (actions == NULL) return false;
  if (!has_known_layout()) return true;
  const struct action *all = (const struct action *)actions->__actions;
  for (int i = 0; i < actions->__used; i++) {
    if (kinds & 1U << all[i].kind) return true;
  }
  return false;
}

bool changes_directory(const posix_spawn_file_actions_t *actions) {
  return has_action(actions, 1U << CHDIR | 1U << FCHDIR);
}

bool opens_files(const posix_spawn_file_actions_t *actions) { return has_action(actions, 1U << OPEN); }
