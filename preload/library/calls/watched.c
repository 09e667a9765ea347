/* The calls that a check records and nothing changes: those on semaphores and locks, and the lesser ones on an object.
 */
#include "../state/state.h"

enum {
  ALWAYS = 0,
  /* The first argument is a descriptor, and only that of an shm object counts. */
  ON_OBJECT = 1,
  /* The second argument is the value of an attribute. */
  SETS = 2,
};

/* clang-format off */
#define EACH_WATCHED(X) \
  X(sem_init, ALWAYS) X(sem_destroy, ALWAYS) X(sem_getvalue, ALWAYS) X(sem_timedwait, ALWAYS) \
  X(pthread_mutex_timedlock, ALWAYS) X(pthread_rwlock_timedrdlock, ALWAYS) X(pthread_rwlock_timedwrlock, ALWAYS) \
  X(pthread_mutexattr_setrobust, ALWAYS) X(pthread_barrier_init, ALWAYS) X(pthread_spin_init, ALWAYS) \
  X(pthread_condattr_setclock, ALWAYS) X(pthread_condattr_setpshared, SETS) X(memfd_create, ALWAYS) \
  X(fchmod, ON_OBJECT) X(fchown, ON_OBJECT) X(fsync, ON_OBJECT) X(fdatasync, ON_OBJECT) \
  X(flock, ON_OBJECT) X(lockf, ON_OBJECT) X(lockf64, ON_OBJECT) \
  EACH_SINCE_2_34(X)

/* An earlier libc lacks these, or keeps them in a library that the program may load later. */
#if __GLIBC_PREREQ(2, 34)
#define EACH_SINCE_2_34(X) X(sem_clockwait, ALWAYS) X(pthread_mutex_clocklock, ALWAYS) X(mq_open, ALWAYS)
#else
#define EACH_SINCE_2_34(X)
#endif
/* clang-format on */

__attribute__((noinline)) static void record(const char *name, int how, int fd, long second, const void *site) {
  struct question call = {.op = OP_OTHER, .fd = fd, .length = how == SETS ? (int)second : 0};
  if (how & ON_OBJECT) describe_for_call_log(&call, false, 0);
  if (how & ON_OBJECT && call.kind != KIND_SHM) return;
  if (!(how & ON_OBJECT)) call.fd = -1;
  record_call(&call, name, NULL, 0, site);
}

/* A call is recorded before it is made, since it may never return. */
#define DEFINE_WATCHED(name, how)                                                                                      \
  EXPORT any_function replaced_##name __asm__(#name);                                                                  \
  long replaced_##name(long a, long b, long c, long d, long e, long f) {                                               \
    any_function *next = next_##name != NULL ? next_##name : find_next(#name);                                         \
    if (next == NULL) return finish(-ENOSYS, 0);                                                                       \
    if (call_log != NULL && (!(how & ON_OBJECT) || notes_of(a) & NOTE_OBJECT))                                         \
      record(#name, how, a, b, __builtin_return_address(0));                                                           \
    return next(a, b, c, d, e, f);                                                                                     \
  }
#define DECLARE_WATCHED(name, how) DECLARE_NEXT(name)
#define FIND_WATCHED(name, how) FIND_NEXT(name)

EACH_WATCHED(DECLARE_WATCHED)
EACH_WATCHED(DEFINE_WATCHED)

FINDS_NEXT static void find_each_next(void) { EACH_WATCHED(FIND_WATCHED) }
