/* environment.c */
#ifndef MMAPFS_ENVIRONMENT_H
#define MMAPFS_ENVIRONMENT_H
#include "../state/state.h"

bool hands_library_on(void);
/* Of an environment or a list of arguments, which may be NULL. */
size_t count_of(char *const *strings);
/* Whether a program that gets this environment will record its calls. */
bool is_checked_with(char *const *environment);

typedef int starter(const void *call, char *const *environment);
/* Calls `start` with the environment that a program is to get in place of `given`. */
int with_environment(char *const *given, starter *start, const void *call);
#endif
