/* System V shared memory. A check records it, and a program that is told a larger page size gets segments that fit
 * that. */
#include "../state/state.h"

#include <sys/shm.h>

#define EACH_NEXT(X) X(shmget) X(shmat) X(shmdt)
DEFINE_NEXT(EACH_NEXT)

static _Atomic int attached;

/* The zeroes that fill the last large page of an attached segment. If no entry is free, it has none. */
enum { MAX_PADDED = 64 };
static struct padding {
  _Atomic uintptr_t segment;
  uintptr_t start, end;
} paddings[MAX_PADDED];

EXPORT int shmget(key_t key, size_t size, int flags) {
  be_ready();
  int id = NEXT(shmget)(key, size, flags);
  if (call_log != NULL && id >= 0 && (key == IPC_PRIVATE || flags & IPC_CREAT)) {
    struct question call = {.op = OP_OTHER, .length = size, .segments = count_other_segments(id)};
    record_call(&call, "shmget", NULL, 0, __builtin_return_address(0));
  }
  return id;
}

static void keep_padding(uintptr_t segment, uintptr_t start, uintptr_t end) {
  for (struct padding *entry = paddings; start < end && entry < paddings + MAX_PADDED; entry++) {
    if (!atomic_compare_exchange_strong(&entry->segment, &(uintptr_t){0}, segment)) continue;
    entry->start = start;
    entry->end = end;
    PASS(mprotect, start, end - start, PROT_READ | PROT_WRITE);
    return;
  }
  if (start < end) PASS(munmap, start, end - start);
}

static void *attach_aligned(int id, size_t size, int flags) {
  size_t whole = (size + layout.page - 1) & -layout.page;
  long start = reserve_aligned(whole, 0);
  if (start < 0) return NEXT(shmat)(id, NULL, flags);
  long result = result_of((long)NEXT(shmat)(id, (void *)start, flags | SHM_REMAP));
  if (result < 0) PASS(munmap, start, whole);
  else keep_padding(start, end_of(start, size), start + whole);
  return (void *)finish(result, errno);
}

EXPORT void *shmat(int id, const void *addr, int flags) {
  be_ready();
  struct shmid_ds status;
  if ((call_log == NULL && !has_large_pages()) || SYS(shmctl, id, IPC_STAT, &status) < 0)
    return NEXT(shmat)(id, addr, flags);
  void *start =
      addr == NULL && has_large_pages() ? attach_aligned(id, status.shm_segsz, flags) : NEXT(shmat)(id, addr, flags);
  if (call_log == NULL || start == (void *)-1) return start;
  note_origin((uintptr_t)start, status.shm_segsz, false);
  record_call(&(struct question){.op = OP_OTHER, .segments = attached++}, "shmat", NULL, 0,
              __builtin_return_address(0));
  return start;
}

EXPORT int shmdt(const void *addr) {
  for (struct padding *entry = paddings; addr != NULL && entry < paddings + MAX_PADDED; entry++) {
    if (entry->segment != (uintptr_t)addr) continue;
    PASS(munmap, entry->start, entry->end - entry->start);
    entry->segment = 0;
  }
  int result = NEXT(shmdt)(addr);
  if (result == 0 && attached > 0) attached--;
  return result;
}
