/*
 * Stops a process now and then. Prints how often it had a pending robust lock that others went on taking meanwhile.
 * Usage: sample_pending PID SAMPLES
 */
#define _GNU_SOURCE
#include <err.h>
#include <linux/futex.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char **argv) {
  if (argc != 3) return 2;
  pid_t pid = atoi(argv[1]);
  struct robust_list_head *head;
  long exposed = 0;
  if (ptrace(PTRACE_SEIZE, pid, 0, 0) < 0 || syscall(SYS_get_robust_list, pid, &head, &(size_t){0}) < 0)
    err(1, "%d", pid);
  for (long left = atol(argv[2]); left > 0; left--) {
    usleep(200 + rand() % 400);
    ptrace(PTRACE_INTERRUPT, pid, 0, 0);
    waitpid(pid, NULL, 0);
    long pending = ptrace(PTRACE_PEEKDATA, pid, &head->list_op_pending, 0);
    long word = pending + ptrace(PTRACE_PEEKDATA, pid, &head->futex_offset, 0);
    long first = ptrace(PTRACE_PEEKDATA, pid, word, 0), changes = 0;
    for (int look = 0; pending != 0 && look < 300; look++) changes |= ptrace(PTRACE_PEEKDATA, pid, word, 0) ^ first;
    exposed += (changes & FUTEX_TID_MASK) != 0;
    ptrace(PTRACE_CONT, pid, 0, 0);
  }
  printf("%ld\n", exposed);
  return 0;
}
