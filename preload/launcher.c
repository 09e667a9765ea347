/* What `mmapfs run` needs and JavaScript cannot do: start COMMAND in a clean state, and pass signals on to it. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <string.h>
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
  /* For a keeper: the pipe on which it reports, and a lock that it holds. Otherwise -1. */
  int report, lock;
};

/* 0 until it is known, and -1 if there is none. */
static _Atomic pid_t command;
/* 0 if there is none. */
static _Atomic pid_t keeper;
/* The latest signal of job control since SIGCONT, or 0. */
static _Atomic int asked_to_stop;
/* What COMMAND is to go on ignoring, as under nohup. */
static sigset_t ignored;

static bool is_for_stopping(int number) { return number == SIGTSTP || number == SIGTTIN || number == SIGTTOU; }

static char *put_number(char *text, unsigned number) {
  if (number >= 10) text = put_number(text, number / 10);
  *text = '0' + number % 10;
  return text + 1;
}

static bool is_command_stopped(void) {
  char path[32], status[128] = "";
  strcpy(put_number(stpcpy(path, "/proc/"), command), "/stat");
  int fd = open(path, O_RDONLY | O_CLOEXEC);
  bool is_read = fd >= 0 && read(fd, status, sizeof status - 1) > 0;
  if (fd >= 0) close(fd);
  const char *end_of_name = is_read ? strrchr(status, ')') : NULL;
  return end_of_name != NULL && strncmp(end_of_name, ") T", 3) == 0;
}

static void relay_signal(int number);

/*
 * A shell must see its job stop. But a server may take the signals of job control as orders, and this process must then
 * go on serving it. So it stops once it has had such a signal and COMMAND has stopped, in either order.
 */
static void stop_with_command(void) {
  int number = asked_to_stop != 0 && command > 0 && is_command_stopped() ? atomic_exchange(&asked_to_stop, 0) : 0;
  if (number == 0) return;
  sigset_t only;
  sigemptyset(&only);
  sigaddset(&only, number);
  sigprocmask(SIG_BLOCK, &only, NULL);
  signal(number, SIG_DFL);
  raise(number);
  /* From here on the keeper's SIGCONT cancels the pending stop. If that came sooner, ignoring the signal does. */
  if (!is_command_stopped()) signal(number, SIG_IGN);
  sigprocmask(SIG_UNBLOCK, &only, NULL);
  relay_signal(number);
}

static void pass_on(int number, const siginfo_t *info) {
  if (info->si_code != SI_QUEUE || sigqueue(command, number, info->si_value) < 0) kill(command, number);
}

/*
 * The terminal signals the whole foreground group, so COMMAND has those already, except a session leader's hang-up. But
 * if COMMAND has made a group of its own, as timeout does, that group would have been the job.
 */
static void relay(int number, siginfo_t *info, void *context) {
  (void)context;
  int saved = errno;
  /* Another thread can get a signal while COMMAND is being started. */
  while (command == 0) sched_yield();
  bool is_from_terminal = info->si_code > 0;
  if (number == SIGCONT && !is_from_terminal && keeper != 0 && info->si_pid == keeper) return;
  bool is_ours_alone = is_from_terminal ? number == SIGHUP && getsid(0) == getpid() : info->si_pid != command;
  bool has_own_group = command > 0 && getpgid(command) == command && getsid(command) == getsid(0);
  /* A process that sends SIGTTIN or SIGTTOU gives a server an order. */
  if (number == SIGTSTP || (is_from_terminal && is_for_stopping(number))) asked_to_stop = number;
  if (number == SIGCONT) asked_to_stop = 0;
  if (has_own_group && (is_from_terminal || number == SIGCONT)) kill(-command, number);
  else if (command > 0 && is_ours_alone) pass_on(number, info);
  stop_with_command();
  errno = saved;
}

/* For a signal that this process can also bring on itself. abort() ends it all the same. */
static void relay_if_sent(int number, siginfo_t *info, void *context) {
  if (info->si_code <= 0 && info->si_pid != getpid()) relay(number, info, context);
}

/* The runtime may have a handler of its own. */
static struct sigaction earlier_on_child;

static void on_child(int number, siginfo_t *info, void *context) {
  int saved = errno;
  stop_with_command();
  errno = saved;
  if (earlier_on_child.sa_handler == SIG_DFL || earlier_on_child.sa_handler == SIG_IGN) return;
  if (earlier_on_child.sa_flags & SA_SIGINFO) earlier_on_child.sa_sigaction(number, info, context);
  else earlier_on_child.sa_handler(number);
}

static void relay_signal(int number) {
  struct sigaction action = {.sa_sigaction = relay, .sa_flags = SA_SIGINFO | SA_RESTART};
  sigaction(number, &action, NULL);
}

/* Call it first. The runtimes ignore SIGPIPE and SIGXFSZ for themselves. */
EXPORT void mmapfs_note_ignored(void) {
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
static int start_command(char **argv, char **envp, const struct settings *settings) {
  volatile int failure = 0;
  pid_t pid = start(argv, envp, settings, &failure);
  if (pid < 0) return -errno;
  if (failure != 0) waitpid(pid, NULL, 0);
  return failure != 0 ? -failure : pid;
}

static void send_number(int fd, int number) {
  if (write(fd, &number, sizeof number) < 0) return;
}

/* The keeper must hold open neither COMMAND's streams nor the socket of a `run` that has been killed. */
static void close_all_but(int first, int second) {
  enum { CLOSE_RANGE = 436, USUAL_LIMIT = 1024 };
  int highest = first > second ? first : second;
  bool closed_rest = syscall(CLOSE_RANGE, highest + 1, ~0U, 0) == 0;
  for (int fd = 0; fd < (closed_rest ? highest : highest + USUAL_LIMIT); fd++) {
    if (fd != first && fd != second) close(fd);
  }
}

/*
 * The keeper is COMMAND's parent, and adopts what COMMAND leaves behind. So it ends exactly when the last of those
 * processes does. It reports COMMAND's pid and its own, and later COMMAND's status and whether other processes remain.
 * It passes on the SIGCHLD that says COMMAND has stopped. When COMMAND goes on or is killed, it wakes `run`, which may
 * have stopped too and has questions to answer. Signals are blocked.
 */
static void keep(char **argv, char **envp, const struct settings *settings, pid_t parent) {
  prctl(PR_SET_NAME, "mmapfs-keeper");
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  prctl(PR_SET_PDEATHSIG, SIGCHLD);
  signal(SIGCHLD, SIG_DFL);
  pid_t own = start_command(argv, envp, settings);
  /* A signal to COMMAND's process group must not end it. Where that group has no shell, it must not pass for one. */
  if (getpgrp() == getsid(0)) setsid();
  else setpgid(0, 0);
  close_all_but(settings->report, settings->lock);
  send_number(settings->report, own);
  send_number(settings->report, getpid());
  syscall(SYS_chdir, "/");
  sigset_t child_ended;
  sigemptyset(&child_ended);
  sigaddset(&child_ended, SIGCHLD);
  for (;; sigwaitinfo(&child_ended, NULL)) {
    if (own > 0 && getppid() != parent) kill(own, SIGKILL);
    int status, own_status = -1;
    pid_t ended;
    while ((ended = waitpid(-1, &status, WNOHANG | WUNTRACED | WCONTINUED | __WALL)) > 0) {
      if (ended != own) continue;
      if (getppid() == parent) kill(parent, WIFSTOPPED(status) ? SIGCHLD : SIGCONT);
      if (WIFEXITED(status) || WIFSIGNALED(status)) own_status = status;
    }
    if (own_status != -1) {
      send_number(settings->report, own_status);
      send_number(settings->report, ended == 0);
      own = 0;
    }
    if (ended < 0) _exit(0);
  }
}

/* By a raw system call, since the runtime's fork handlers have no place in a child that never returns to it. */
static int start_keeper(char **argv, char **envp, const struct settings *settings, int reader) {
  pid_t parent = getpid();
  keeper = syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
  if (keeper == 0) keep(argv, envp, settings, parent);
  int result = -IN_SET_UP - (keeper < 0 ? errno : EIO);
  close(settings->report);
  if (keeper > 0 && read(reader, &result, sizeof result) < 0) return -IN_SET_UP - errno;
  return result;
}

/* Gives COMMAND's pid, or minus the errno. With the two ends of a pipe, it starts COMMAND through a keeper, and closes
 * `writer`. */
EXPORT int mmapfs_launch(char **argv, char **envp, int root, int drops_capabilities, long descriptors, int reader,
                         int writer, int lock) {
  static const int relayed[] = {SIGHUP,   SIGINT,  SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM,
                                SIGWINCH, SIGCONT, SIGPWR,  SIGTSTP, SIGTTIN, SIGTTOU};
  static const int relayed_if_sent[] = {SIGABRT, SIGURG, SIGXCPU, SIGVTALRM, SIGPROF, SIGIO};
  sigset_t all, before;
  sigfillset(&all);
  sigprocmask(SIG_SETMASK, &all, &before);
  for (unsigned i = 0; i < sizeof relayed / sizeof *relayed; i++) relay_signal(relayed[i]);
  for (int number = SIGRTMIN; number <= SIGRTMAX; number++) relay_signal(number);
  for (unsigned i = 0; i < sizeof relayed_if_sent / sizeof *relayed_if_sent; i++) {
    struct sigaction action = {.sa_sigaction = relay_if_sent, .sa_flags = SA_SIGINFO | SA_RESTART};
    sigaction(relayed_if_sent[i], &action, NULL);
  }
  sigaction(SIGCHLD, &(struct sigaction){.sa_sigaction = on_child, .sa_flags = SA_SIGINFO | SA_RESTART},
            &earlier_on_child);
  struct settings settings = {root, drops_capabilities, descriptors, writer, lock};
  int result = writer < 0 ? start_command(argv, envp, &settings) : start_keeper(argv, envp, &settings, reader);
  command = result < 0 ? -1 : result;
  /* Under `stty tostop`, a warning from this thread would stop the job. The runtime's other threads take that signal.
   */
  sigaddset(&before, SIGTTOU);
  sigprocmask(SIG_SETMASK, &before, NULL);
  return result;
}

/* Ends this process by the signal that ended COMMAND, without a core file of its own. */
EXPORT int mmapfs_die_by(int number) {
  setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
  signal(number, SIG_DFL);
  return raise(number);
}
