/* Starts a program in each way. Usage: starting [DIRECTORY] PATH. With $NEW_FILE, each spawn must create that file. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char **argv) {
  char *args[] = {"name", "one word", NULL}, *path = argv[argc - 1];
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  if (argc > 2) posix_spawn_file_actions_addchdir_np(&actions, argv[1]);
  const char *new_file = getenv("NEW_FILE");
  if (new_file != NULL) posix_spawn_file_actions_addopen(&actions, 9, new_file, O_WRONLY | O_CREAT | O_EXCL, 0600);
  for (int way = 0; way < 4; way++) {
    pid_t child = way < 2 ? fork() : -1;
    int error = way < 2 ? 0 : (way == 2 ? posix_spawn : posix_spawnp)(&child, path, &actions, NULL, args, environ);
    if (child == 0) error = (way == 0 ? execv : execvp)(path, args) < 0 ? errno : 0;
    if (error != 0) dprintf(1, "%s\n", strerror(error));
    if (child == 0) _exit(0);
    wait(NULL);
    if (new_file != NULL) unlink(new_file);
  }
  return 0;
}
