/* What `mmapfs run` needs and JavaScript cannot do: start COMMAND in a clean state, and pass signals on to it. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define EXPORT __attribute__((visibility("default")))

static pid_t command;

/* The terminal signals the whole foreground group, so COMMAND has those already, except a session leader's hang-up. */
static void relay(int number, siginfo_t *info, void *context) {
  (void)context;
  int saved = errno;
  int from_process = info->si_code <= 0;
  if (from_process ? info->si_pid != command : number == SIGHUP && getsid(0) == getpid()) kill(command, number);
  errno = saved;
}

static void relay_signal(int number) {
  struct sigaction action = {.sa_sigaction = relay, .sa_flags = SA_SIGINFO | SA_RESTART};
  sigaction(number, &action, NULL);
}

static void drop_capabilities(void) {
  struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
  struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {{0}};
  syscall(SYS_capset, &header, none);
}

/* Undoes what the runtime did to this process. It runs between vfork and exec. */
static void reset_process(int drops_capabilities) {
  for (int number = 1; number < NSIG; number++) {
    struct sigaction action;
    if (sigaction(number, NULL, &action) != 0) continue;
    if (action.sa_handler != SIG_IGN || number == SIGPIPE || number == SIGXFSZ) signal(number, SIG_DFL);
  }
  for (int fd = 0; fd <= 2; fd++) fcntl(fd, F_SETFD, 0);
  if (drops_capabilities) drop_capabilities();
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, NULL);
}

static pid_t start(char **argv, char **envp, int drops_capabilities, volatile int *failure) {
  pid_t pid = vfork();
  if (pid != 0) return pid;
  reset_process(drops_capabilities);
  execvpe(argv[0], argv, envp);
  *failure = errno;
  _exit(127);
}

/* Gives COMMAND's pid, or minus the errno. */
EXPORT int mmapfs_launch(char **argv, char **envp, int drops_capabilities) {
  static const int relayed[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH, SIGCONT, SIGPWR};
  volatile int failure = 0;
  sigset_t all, before;
  sigfillset(&all);
  sigprocmask(SIG_SETMASK, &all, &before);
  command = start(argv, envp, drops_capabilities, &failure);
  if (command < 0) {
    failure = errno;
  } else if (failure != 0) {
    waitpid(command, NULL, 0);
  } else {
    for (unsigned i = 0; i < sizeof relayed / sizeof *relayed; i++) relay_signal(relayed[i]);
    for (int number = SIGRTMIN; number <= SIGRTMAX; number++) relay_signal(number);
  }
  sigprocmask(SIG_SETMASK, &before, NULL);
  return failure != 0 ? -failure : command;
}

/* Ends this process by the signal that ended COMMAND, without a core file of its own. */
EXPORT int mmapfs_die_by(int number) {
  setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
  signal(number, SIG_DFL);
  return raise(number);
}
