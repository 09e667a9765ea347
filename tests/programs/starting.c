/* Starts a program in each way. Usage: starting [DIRECTORY] PATH */
#define _GNU_SOURCE
#include <errno.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char **argv) {
  char *args[] = {"name", "one word", NULL}, *path = argv[argc - 1];
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  if (argc > 2) posix_spawn_file_actions_addchdir_np(&actions, argv[1]);
  for (int way = 0; way < 4; way++) {
    pid_t child = way < 2 ? fork() : -1;
    int error = way < 2 ? 0 : (way == 2 ? posix_spawn : posix_spawnp)(&child, path, &actions, NULL, args, environ);
    if (child == 0) error = (way == 0 ? execv : execvp)(path, args) < 0 ? errno : 0;
    if (error != 0) dprintf(1, "%s\n", strerror(error));
    if (child == 0) _exit(0);
    wait(NULL);
  }
  return 0;
}
