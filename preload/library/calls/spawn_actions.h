#ifndef MMAPFS_SPAWN_ACTIONS_H
#define MMAPFS_SPAWN_ACTIONS_H
#include "../state/state.h"

#include <spawn.h>

/* Gives the rules' refusal of an open that posix_spawn is to make, or 0. */
long admit_spawn_actions(const posix_spawn_file_actions_t *actions);
/* Whether the child may start in another working directory. */
bool changes_directory(const posix_spawn_file_actions_t *actions);
bool opens_files(const posix_spawn_file_actions_t *actions);
#endif
