/* The one lock. It is held across fork, so that a child finds every table whole. */
#include "base.h"

#include <pthread.h>
#include <signal.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static sigset_t signals_before;
static pid_t own_pid;

/* Another library's fork handler may map while this thread holds the lock for the fork. */
enum { MAX_DEPTH = 4 };
static __thread unsigned depth __attribute__((tls_model("initial-exec")));
static int errno_before[MAX_DEPTH];

void lock(void) {
  int saved = errno;
  if (depth == 0) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    pthread_mutex_lock(&mutex);
    signals_before = before;
  }
  errno_before[depth++ % MAX_DEPTH] = saved;
}

long unlock(long result) {
  int error = errno_before[--depth % MAX_DEPTH];
  if (depth == 0) {
    sigset_t before = signals_before;
    pthread_mutex_unlock(&mutex);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
  }
  return finish(result, error);
}

pid_t own_process(void) { return own_pid != 0 ? own_pid : getpid(); }

/* Such a child shares this memory, and has descriptors of its own. */
bool is_vfork_child(void) { return own_pid != 0 && getpid() != own_pid; }

static void before_fork(void) {
  lock();
  count_fork();
}

static void after_fork(void) { unlock(0); }

static void in_child(void) {
  own_pid = getpid();
  unlock(0);
}

/* What pthread_atfork calls. That function is linked in, and would need this one of musl too. */
extern int __register_atfork(void (*)(void), void (*)(void), void (*)(void), void *) __attribute__((weak));
extern void *__dso_handle;

__attribute__((constructor)) static void watch_forks(void) {
  own_pid = getpid();
  if (has_glibc()) __register_atfork(before_fork, after_fork, in_child, __dso_handle);
}
