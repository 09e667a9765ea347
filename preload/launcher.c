/* What `mmapfs run` needs and JavaScript cannot do: start COMMAND in a clean state, and pass signals on to it. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define EXPORT __attribute__((visibility("default")))

/* Added to an errno that comes before exec. cli/support/launch.ts has the same. */
enum { IN_SET_UP = 0x10000 };

struct settings {
  /* A mount that is in no namespace yet, or -1. */
  int mount;
  int drops_capabilities;
  /* The soft limit on descriptors, or 0 to leave it. */
  rlim_t descriptors;
};

/* 0 until it is known, and -1 if there is none. */
static _Atomic pid_t command;
/* What COMMAND is to go on ignoring, as under nohup. */
static sigset_t ignored;

/* The terminal signals the whole foreground group, so COMMAND has those already, except a session leader's hang-up. */
static void relay(int number, siginfo_t *info, void *context) {
  (void)context;
  int saved = errno;
  /* Another thread can get a signal while COMMAND is being started. */
  while (command == 0) sched_yield();
  int is_ours_alone = info->si_code <= 0 ? info->si_pid != command : number == SIGHUP && getsid(0) == getpid();
  if (command > 0 && is_ours_alone) kill(command, number);
  errno = saved;
}

static void relay_signal(int number) {
  struct sigaction action = {.sa_sigaction = relay, .sa_flags = SA_SIGINFO | SA_RESTART};
  sigaction(number, &action, NULL);
}

/* The runtimes ignore SIGPIPE and SIGXFSZ for themselves. */
static void note_ignored(void) {
  for (int number = 1; number < NSIG; number++) {
    struct sigaction action;
    if (number == SIGPIPE || number == SIGXFSZ || sigaction(number, NULL, &action) != 0) continue;
    if (action.sa_handler == SIG_IGN) sigaddset(&ignored, number);
  }
}

static void drop_capabilities(void) {
  struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
  struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {{0}};
  syscall(SYS_capset, &header, none);
}

/* Only COMMAND and its children are ever in this namespace, so the mount ends with the last of them. */
static int enter_namespace(int root) {
  enum { MOVE_MOUNT = 429, FROM_EMPTY_PATH = 0x04, TO_SYMLINKS = 0x10 };
  if (unshare(CLONE_NEWNS) < 0 || mount("none", "/", NULL, MS_REC | MS_SLAVE, NULL) < 0) return -1;
  return syscall(MOVE_MOUNT, root, "", AT_FDCWD, "/dev/shm", FROM_EMPTY_PATH | TO_SYMLINKS);
}

/* Undoes what the runtime did to this process. It runs between vfork and exec. */
static void reset_process(const struct settings *settings) {
  for (int number = 1; number < NSIG; number++) signal(number, sigismember(&ignored, number) == 1 ? SIG_IGN : SIG_DFL);
  for (int fd = 0; fd <= 2; fd++) fcntl(fd, F_SETFD, 0);
  struct rlimit limit;
  if (settings->descriptors != 0 && getrlimit(RLIMIT_NOFILE, &limit) == 0) {
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){settings->descriptors, limit.rlim_max});
  }
  if (settings->drops_capabilities) drop_capabilities();
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, NULL);
}

static pid_t start(char **argv, char **envp, const struct settings *settings, volatile int *failure) {
  pid_t pid = vfork();
  if (pid != 0) return pid;
  if (settings->mount >= 0 && enter_namespace(settings->mount) < 0) {
    *failure = IN_SET_UP + errno;
    _exit(127);
  }
  reset_process(settings);
  execvpe(argv[0], argv, envp);
  *failure = errno;
  _exit(127);
}

/* Gives COMMAND's pid, or minus the errno. */
EXPORT int mmapfs_launch(char **argv, char **envp, int root, int drops_capabilities, long descriptors) {
  static const int relayed[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH, SIGCONT, SIGPWR};
  volatile int failure = 0;
  sigset_t all, before;
  sigfillset(&all);
  sigprocmask(SIG_SETMASK, &all, &before);
  note_ignored();
  for (unsigned i = 0; i < sizeof relayed / sizeof *relayed; i++) relay_signal(relayed[i]);
  for (int number = SIGRTMIN; number <= SIGRTMAX; number++) relay_signal(number);
  pid_t pid = start(argv, envp, &(struct settings){root, drops_capabilities, descriptors}, &failure);
  if (pid < 0) failure = errno;
  else if (failure != 0) waitpid(pid, NULL, 0);
  command = failure != 0 ? -1 : pid;
  sigprocmask(SIG_SETMASK, &before, NULL);
  return failure != 0 ? -failure : command;
}

/* Ends this process by the signal that ended COMMAND, without a core file of its own. */
EXPORT int mmapfs_die_by(int number) {
  setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
  signal(number, SIG_DFL);
  return raise(number);
}
