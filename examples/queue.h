/* mmapfs's Queue in C, for a queue that exists already. docs/queue-format.md describes what this does. */
#pragma once
#include <errno.h>
#ifndef __GLIBC__
#error "A queue's locks have the layout of glibc's pthread_mutex_t. With another libc, two processes could hold one."
#endif

#include <fcntl.h>
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

struct queue_end {
  _Alignas(128) pthread_mutex_t lock;
  char unused[56 - sizeof(pthread_mutex_t)];
  _Atomic uint32_t in_hand;
  _Alignas(64) _Atomic uint32_t progress;
  /* At the senders' end, 1 once the stream has ended. */
  _Atomic uint32_t has_ended;
  _Atomic uint32_t positions[2];
};

struct queue {
  char magic[8];
  uint32_t version, capacity, ring_offset, ring_size;
  struct queue_end senders, receivers;
};

struct queue_record {
  uint32_t length, check;
  char bytes[];
};

static inline uint32_t queue_room_for(uint32_t length) { return 8 + (length + 7) / 8 * 8; }
static inline uint32_t queue_count(struct queue_end *end) { return end->progress & ~1u; }
static inline uint32_t queue_position(struct queue_end *end, uint32_t count) { return end->positions[count / 2 % 2]; }

static inline struct queue_record *queue_record_at(struct queue *queue, uint32_t position) {
  return (struct queue_record *)((char *)queue + queue->ring_offset + position);
}

/* NULL, with errno, if it fails. The ring is mapped twice in a row, so that no message is in two pieces. */
static inline struct queue *queue_open(const char *name) {
  struct queue head;
  struct stat status;
  int fd = shm_open(name, O_RDWR, 0), both = PROT_READ | PROT_WRITE;
  if (fd < 0) return NULL;
  if (pread(fd, &head, sizeof head, 0) != sizeof head || fstat(fd, &status) < 0 ||
      memcmp(head.magic, "mmapfs-Q", 8) != 0 || head.version != 1 || head.capacity > 1u << 30 ||
      queue_room_for(head.capacity) >= head.ring_size || status.st_size < (off_t)head.ring_offset + head.ring_size) {
    close(fd);
    errno = EINVAL;
    return NULL;
  }
  size_t size = (size_t)head.ring_offset + head.ring_size;
  char *start = mmap(NULL, size + head.ring_size, both, MAP_SHARED, fd, 0);
  if (start != MAP_FAILED &&
      mmap(start + size, head.ring_size, both, MAP_SHARED | MAP_FIXED, fd, head.ring_offset) == MAP_FAILED) {
    munmap(start, size + head.ring_size);
    start = MAP_FAILED;
  }
  close(fd);
  return start == MAP_FAILED ? NULL : (struct queue *)start;
}

/* A dead holder leaves nothing to repair. The time limit is for a wake-up that went to a waiter who was then killed. */
static inline int queue_lock(struct queue_end *end) {
  int error = pthread_mutex_trylock(&end->lock);
  while (error == EBUSY || error == ETIMEDOUT) {
    struct timespec soon;
    clock_gettime(CLOCK_REALTIME, &soon);
    soon.tv_sec++;
    error = pthread_mutex_timedlock(&end->lock, &soon);
  }
  return error == EOWNERDEAD ? pthread_mutex_consistent(&end->lock) : error;
}

/* Lets go of one's own end, and sleeps until the other has moved on from `count`. */
static inline void queue_await(struct queue *queue, struct queue_end *own, struct queue_end *other, uint32_t count) {
  pthread_mutex_unlock(&own->lock);
  uint32_t expected = count;
  atomic_compare_exchange_strong(&other->progress, &expected, count | 1);
  if (queue->senders.has_ended != 1) syscall(SYS_futex, &other->progress, FUTEX_WAIT, count | 1, NULL);
}

static inline void queue_advance(struct queue *queue, struct queue_end *end, uint32_t count, uint32_t length) {
  uint32_t next = count + 2, expected = count;
  end->positions[next / 2 % 2] = (queue_position(end, count) + queue_room_for(length)) % queue->ring_size;
  if (atomic_compare_exchange_strong(&end->progress, &expected, next)) return;
  syscall(SYS_futex, &end->progress, FUTEX_WAKE_OP, INT_MAX, 0L, &end->progress,
          FUTEX_OP(FUTEX_OP_ADD, 1, FUTEX_OP_CMP_EQ, 0));
}

static inline int queue_fail(struct queue_end *own, int error) {
  pthread_mutex_unlock(&own->lock);
  errno = error;
  return -1;
}

/* Ends the stream. Sends then fail with EPIPE, and so do receives once nothing is left. */
static inline int queue_end_stream(struct queue *queue) {
  struct queue_end *own = &queue->senders;
  if ((errno = queue_lock(own)) != 0) return -1;
  syscall(SYS_futex, &own->progress, FUTEX_WAKE_OP, INT_MAX, 0L, &own->has_ended,
          FUTEX_OP(FUTEX_OP_SET, 1, FUTEX_OP_CMP_EQ, 0));
  syscall(SYS_futex, &own->progress, FUTEX_WAKE_OP, INT_MAX, 0L, &own->progress,
          FUTEX_OP(FUTEX_OP_ANDN, 1, FUTEX_OP_CMP_EQ, 0));
  syscall(SYS_futex, &queue->receivers.progress, FUTEX_WAKE, INT_MAX);
  return pthread_mutex_unlock(&own->lock);
}

/* Blocks while there is no room. Gives 0, or -1 with errno. */
static inline int queue_send(struct queue *queue, const void *bytes, size_t length) {
  struct queue_end *own = &queue->senders, *other = &queue->receivers;
  for (;;) {
    if ((errno = queue_lock(own)) != 0) return -1;
    if (length > queue->capacity) return queue_fail(own, EMSGSIZE);
    if (own->has_ended == 1) return queue_fail(own, EPIPE);
    own->in_hand = 0;
    uint32_t count = queue_count(own), position = queue_position(own, count), received, oldest;
    do oldest = queue_position(other, received = queue_count(other));
    while (received != queue_count(other));
    if (position >= queue->ring_size || oldest >= queue->ring_size) return queue_fail(own, EINVAL);
    uint32_t used = (position + queue->ring_size - oldest) % queue->ring_size;
    if (used + queue_room_for(length) > queue_room_for(queue->capacity)) {
      queue_await(queue, own, other, received);
      continue;
    }
    struct queue_record *record = queue_record_at(queue, position);
    *record = (struct queue_record){length, ~(length ^ count)};
    memcpy(record->bytes, bytes, length);
    queue_advance(queue, own, count, length);
    pthread_mutex_unlock(&own->lock);
    return 0;
  }
}

/* Blocks while there is no message. Gives its length, or -1 with errno. One that does not fit stays in the queue. */
static inline ssize_t queue_receive(struct queue *queue, void *into, size_t room) {
  struct queue_end *own = &queue->receivers, *other = &queue->senders;
  for (;;) {
    if ((errno = queue_lock(own)) != 0) return -1;
    uint32_t count = queue_count(own), position = queue_position(own, count);
    int has_ended = other->has_ended == 1;
    if (queue_count(other) == count) {
      if (has_ended) return queue_fail(own, EPIPE);
      queue_await(queue, own, other, count);
      continue;
    }
    if (position >= queue->ring_size) return queue_fail(own, EINVAL);
    struct queue_record *record = queue_record_at(queue, position);
    uint32_t length = record->length;
    if (length > queue->capacity || record->check != ~(length ^ count)) return queue_fail(own, EINVAL);
    int was_read = own->in_hand == (count | 1);
    if (!was_read && length > room) return queue_fail(own, EMSGSIZE);
    if (!was_read) memcpy(into, record->bytes, length);
    queue_advance(queue, own, count, length);
    own->in_hand = 0;
    pthread_mutex_unlock(&own->lock);
    if (!was_read) return length;
  }
}
