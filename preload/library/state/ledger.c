/*
 * The record of calls that `mmapfs check` reads: a file that every process maps. cli/porting/ledger.ts has the same layout.
 *
 * Calls of one shape from one place are one record, with a count. A record is filled before it can be found or counted,
 * and no lock is taken, so a process that is killed at any point harms no other.
 */
#include "state.h"

enum { MAX_RECORDS = 1 << 15, INDEX_SIZE = 2 * MAX_RECORDS, MAX_OBJECTS = 1 << 16, RECENT_SIZE = 1024 };

struct record {
  _Atomic int64_t count;
  uint64_t key;
  /* The errno or 0, and where the call is in its module. */
  int64_t error, site;
  /* With no op, the record is of a program that was started: `module`. `flags` says that it lost this library. */
  struct question call;
  char text[TEXT_SIZE], program[256], module[344];
};
_Static_assert(sizeof(struct record) == 1024, "a record's size");

struct ledger {
  int64_t page_size;
  _Atomic int64_t used, processes, lost;
  char rest_of_header[992];
  struct record records[MAX_RECORDS];
  /* One more than the number of a record. */
  _Atomic uint32_t index[INDEX_SIZE];
  /* The files that are shm objects. The low bits are facts. */
  _Atomic uint64_t objects[MAX_OBJECTS];
} *ledger;

static char program[sizeof ledger->records->program];

static long map_ledger(void *path) {
  long fd = SYS(openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC, 0);
  if (fd < 0) return fd;
  long start = SYS(lseek, fd, 0L, SEEK_END) < (long)sizeof *ledger ? -EINVAL : map_directly(0, sizeof *ledger, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  SYS(close, fd);
  return start;
}

void open_ledger(const char *path) {
  long start = map_ledger((void *)path);
  if (start < 0) return;
  if (SYS(readlinkat, AT_FDCWD, "/proc/self/exe", program, sizeof program - 1) < 0) strncpy(program, program_invocation_name, sizeof program - 1);
  ledger = (struct ledger *)start;
  if (ledger->page_size > 0) layout = (struct layout){.page = ledger->page_size, .is_lenient = true};
}

static uint64_t mix_text(uint64_t hash, const char *text) {
  while (*text != '\0') hash = mix(hash, (unsigned char)*text++);
  return hash;
}

/* The record with this key. If there is none, a copy of `draft` becomes it. NULL if the ledger is full. */
static struct record *enter(const struct record *draft) {
  uint32_t own = 0;
  for (size_t at = draft->key % INDEX_SIZE;; at = (at + 1) % INDEX_SIZE) {
    uint32_t found = ledger->index[at];
    if (found == 0) {
      if (own == 0) {
        int64_t number = ledger->used++;
        if (number >= MAX_RECORDS) return NULL;
        memcpy(&ledger->records[number], draft, sizeof *draft);
        own = number + 1;
      }
      if (atomic_compare_exchange_strong(&ledger->index[at], &found, own)) found = own;
    }
    struct record *record = &ledger->records[(found - 1) % MAX_RECORDS];
    if (record->key == draft->key) return record;
  }
}

static void count(struct record *record) { atomic_fetch_add_explicit(record ? &record->count : &ledger->lost, 1, memory_order_relaxed); }

static void make_absolute(char *path, size_t size) {
  char directory[sizeof ledger->records->module];
  if (*path == '/' || *path == '\0' || SYS(getcwd, directory, sizeof directory) < 0) return;
  size_t lead = strlen(directory) + 1, length = strlen(path) + 1;
  if (lead + length > size) return;
  memmove(path + lead, path, length);
  *stpcpy(path, directory) = '/';
}

/* An object is known by the last part of its descriptor's path. */
static void name_object(struct record *draft) {
  char path[sizeof draft->module];
  const char *name = path_of_descriptor(draft->call.fd, path, sizeof path) ? strrchr(path, '/') : NULL;
  if (name != NULL) memcpy(draft->text, name, strnlen(name, TEXT_SIZE - 1));
}

__attribute__((noinline)) static struct record *enter_call(const struct question *call, const char *text, int64_t error, const void *site, uint64_t shape) {
  struct record draft = {.error = error, .call = *call};
  /* Code that was made at run time has no module, and its addresses mean nothing. */
  draft.site = find_module((uintptr_t)site, draft.module, sizeof draft.module);
  if (draft.site != 0 && *draft.module == '\0') memcpy(draft.module, program, sizeof program);
  make_absolute(draft.module, sizeof draft.module);
  if (text != NULL) memcpy(draft.text, text, strnlen(text, TEXT_SIZE - 1));
  if (call->kind == KIND_SHM || call->kind == KIND_FILE) name_object(&draft);
  memcpy(draft.program, program, sizeof program);
  draft.key = mix_text(mix_text(mix(shape, draft.site), draft.module), program);
  return enter(&draft);
}

void record_call(const struct question *call, const char *text, long result, const void *site) {
  static struct memo recent[RECENT_SIZE];
  static _Atomic pid_t counted;
  pid_t own = own_process();
  if (counted != own && atomic_exchange(&counted, own) != own) ledger->processes++;
  int64_t error = result < 0 ? -result : 0;
  uint64_t shape = mix(shape_of(call), error), key = mix(shape, (uintptr_t)site), record;
  if (!recall(&recent[key % RECENT_SIZE], key, &record)) {
    remember(&recent[key % RECENT_SIZE], key, record = (uintptr_t)enter_call(call, text, error, site, shape));
  }
  count((struct record *)record);
}

void record_program(const char *path, bool keeps_library) {
  struct record draft = {.call.flags = !keeps_library};
  strncpy(draft.module, path, sizeof draft.module - 1);
  make_absolute(draft.module, sizeof draft.module);
  draft.key = mix_text(keeps_library, draft.module);
  count(enter(&draft));
}

void describe_for_ledger(struct question *call, bool is_object, int64_t gains) {
  enum { FACTS = FACT_SIZED | FACT_MAPPED };
  uint64_t file = describe_file(call) & ~(uint64_t)FACTS;
  if (call->kind != KIND_FILE) return;
  _Atomic uint64_t *entry = &ledger->objects[(file >> 16) % MAX_OBJECTS], known = *entry;
  if ((known & ~(uint64_t)FACTS) != file) {
    if (!is_object) return;
    known = file;
  }
  call->kind = KIND_SHM;
  call->facts |= known & FACTS;
  if (*entry != (known | gains)) *entry = known | gains;
}
