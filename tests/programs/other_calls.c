/*
 * One call for each rule that only `mmapfs check` applies. A comment on the line gives the system, the level, the rule
 * and the errno, as the sources have them. A line without one must give no finding.
 */
#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <mqueue.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/shm.h>
#include <sys/stat.h>
#include <unistd.h>

/* clang-format off */
static const struct timespec past;

static void semaphores_and_locks(void) {
  sem_t semaphore;
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
  pthread_mutexattr_t robust = {0};
  pthread_condattr_t condition = {0};
  int value;
  assert(sem_init(&semaphore, 0, 3) == 0); // macos error unnamed-semaphore ENOSYS
  assert(sem_timedwait(&semaphore, &past) == 0); // macos note no-timed-semaphore ENOSYS
  assert(sem_clockwait(&semaphore, CLOCK_MONOTONIC, &past) == 0); // macos note no-timed-semaphore ENOSYS
  assert(sem_getvalue(&semaphore, &value) == 0 && value == 1); // macos error unnamed-semaphore ENOSYS
  assert(sem_destroy(&semaphore) == 0); // macos error unnamed-semaphore ENOSYS
  assert(pthread_mutex_timedlock(&mutex, &past) == 0); // macos note no-timed-lock ENOSYS
  assert(pthread_mutex_clocklock(&mutex, CLOCK_MONOTONIC, &past) != 0); // macos note no-timed-lock ENOSYS
  assert(pthread_rwlock_timedrdlock(&lock, &past) == 0); // macos note no-timed-lock ENOSYS
  assert(pthread_rwlock_timedwrlock(&lock, &past) != 0); // macos note no-timed-lock ENOSYS
  assert(pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST) == 0); // macos note no-robust-mutex ENOSYS
  assert(pthread_condattr_setclock(&condition, CLOCK_MONOTONIC) == 0); // macos note no-condition-clock ENOSYS
  assert(pthread_condattr_setpshared(&condition, PTHREAD_PROCESS_PRIVATE) == 0);
  assert(pthread_condattr_setpshared(&condition, PTHREAD_PROCESS_SHARED) == 0); // macos note shared-condition EINVAL
  assert(pthread_barrier_init(&(pthread_barrier_t){0}, NULL, 1) == 0); // macos note no-barrier ENOSYS
  assert(pthread_spin_init(&(pthread_spinlock_t){0}, 0) == 0); // macos note no-spin-lock ENOSYS
  assert(mq_open("/no-such-queue", O_RDONLY) == -1); // macos note no-message-queue ENOSYS
}

static void on_an_object(void) {
  char name[32];
  snprintf(name, sizeof name, "/other-%d", getpid());
  int first = shm_open(name, O_RDWR | O_CREAT | O_EXCL, 0600), fd = fcntl(first, F_DUPFD_CLOEXEC, 20);
  assert(shm_unlink(name) == 0 && close(first) == 0 && ftruncate(fd, 100) == 0 && fcntl(fd, F_GETFD) == FD_CLOEXEC);
  assert(fchmod(fd, 0666) == 0); // macos error object-owner EINVAL
  assert(fchown(fd, -1, -1) == 0); // macos error object-owner EINVAL
  assert(fsync(fd) == 0); // macos error object-sync ENOTSUP
  assert(fdatasync(fd) == 0); // macos error object-sync ENOTSUP
  assert(flock(fd, LOCK_EX) == 0); // macos error object-lock ENOTSUP
  assert(lockf(fd, F_TLOCK, 0) == 0); // macos error object-lock EBADF
  assert(fcntl(fd, F_SETLK, &(struct flock){.l_type = F_UNLCK}) == 0); // macos error object-lock EBADF
  assert(lseek(fd, 0, SEEK_END) == 100); // macos error object-seek ENOTSUP
  assert(lseek(fd, 1, SEEK_CUR) == 101); // macos error object-seek ENOTSUP, freebsd error seek-past-end EINVAL
  assert(pwrite(fd, "x", 1, 99) == 1); // macos error map-only ESPIPE
  assert(pwrite(fd, "x", 1, 100) == 1); // macos error map-only ESPIPE, freebsd error no-growth a short count
  assert(write(fd, "x", 1) == 1); // macos error map-only ENXIO, freebsd error no-growth a short count
  int other = memfd_create("other", 0); // macos note no-memfd ENOSYS
  assert(dup2(other, fd) == fd && fchmod(fd, 0600) == 0 && lseek(fd, 9, SEEK_SET) == 9);
}

static void segments(void) {
  int ids[33];
  assert(shmctl(shmget(IPC_PRIVATE, 4 << 20, 0600), IPC_RMID, NULL) == 0);
  assert(shmctl(shmget(IPC_PRIVATE, (4 << 20) + 1, 0600), IPC_RMID, NULL) == 0); // macos error segment-size EINVAL
  for (int i = 0; i < 32; i++) ids[i] = shmget(IPC_PRIVATE, 1, 0600);
  ids[32] = shmget(IPC_PRIVATE, 1, 0600); // macos error segment-count ENOSPC
  for (int i = 0; i < 9; i++) assert(shmdt(shmat(ids[i], NULL, 0)) == 0);
  for (int i = 0; i < 8; i++) shmat(ids[i], NULL, 0);
  shmat(ids[8], NULL, 0); // macos error attached-segments EMFILE
  for (int i = 0; i < 33; i++) assert(shmctl(ids[i], IPC_RMID, NULL) == 0);
}

int main(void) {
  char path[32];
  snprintf(path, sizeof path, "/dev/shm/other-%d", getpid());
  assert(open(path, O_RDONLY) == -1);
  assert(fopen(path, "w") != NULL); // macos error no-dev-shm ENOENT, freebsd error no-dev-shm ENOENT, qnx8 error no-dev-shm ENOENT
  assert(unlink(path) == 0);
  semaphores_and_locks();
  on_an_object();
  segments();
  mlockall(0); // macos error no-mlockall ENOSYS
  return 0;
}
