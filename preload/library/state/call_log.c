/*
 * The record of calls that `mmapfs check` reads: a file that every process maps.
 *
 * Calls of one shape from one place are one record, with a count. A record is filled before it can be found or counted,
 * and no lock is taken, so a process that is killed at any point harms no other.
 */
#include "state.h"

#include "../base/call_log.h"

#include <sys/auxv.h>
#include <sys/shm.h>
#include <sys/stat.h>

struct call_log *call_log;

static int64_t program, script;

static uint64_t mix_text(uint64_t hash, const char *text, bool skips_digits) {
  for (; *text != '\0'; text++) {
    if (!skips_digits || *text < '0' || *text > '9') hash = mix(hash, (unsigned char)*text);
  }
  return hash;
}

/* The record with this key. If there is none, a copy of `draft` becomes it. NULL if the call log is full. */
static struct record *enter(const struct record *draft) {
  uint32_t own = 0;
  for (size_t at = draft->key % INDEX_SIZE;; at = (at + 1) % INDEX_SIZE) {
    uint32_t found = call_log->index[at];
    if (found == 0) {
      if (own == 0) {
        int64_t number = call_log->used++;
        if (number >= MAX_RECORDS) return NULL;
        memcpy(&call_log->records[number], draft, sizeof *draft);
        own = number + 1;
      }
      if (atomic_compare_exchange_strong(&call_log->index[at], &found, own)) found = own;
    }
    struct record *record = &call_log->records[(found - 1) % MAX_RECORDS];
    if (record->key == draft->key) return record;
  }
}

static void count(struct record *record) {
  atomic_fetch_add_explicit(record ? &record->count : &call_log->lost, 1, memory_order_relaxed);
}

/* Gives the record's number, or 0. */
static int64_t enter_path(const char *path, int role) {
  struct record draft = {.path_role = role};
  char *end = draft.path;
  if (*path != '/' && SYS(getcwd, draft.path, sizeof draft.path / 2) > 0)
    end = copy_text(strchr(draft.path, '\0'), "/");
  memcpy(end, path, strnlen(path, draft.path + sizeof draft.path - 1 - end));
  draft.key = mix_text(mix(1, role), draft.path, false);
  struct record *record = enter(&draft);
  if (role != PATH_NAMED) count(record);
  return record == NULL ? 0 : record - call_log->records + 1;
}

static long map_call_log(const char *path) {
  long fd = SYS(openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC, 0);
  if (fd < 0) return fd;
  long start = SYS(lseek, fd, 0L, SEEK_END) < (long)sizeof *call_log
                   ? -EINVAL
                   : map_directly(0, sizeof *call_log, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  SYS(close, fd);
  return start;
}

void open_call_log(const char *path) {
  long start = map_call_log(path);
  if (start < 0) return;
  call_log = (struct call_log *)start;
  char own[RECORDED_PATH_SIZE] = "";
  program = enter_path(
      SYS(readlinkat, AT_FDCWD, "/proc/self/exe", own, sizeof own - 1) > 0 ? own : program_invocation_name, PATH_NAMED);
  if (call_log->page_size > 0) layout = (struct layout){.page = call_log->page_size, .is_lenient = true};
}

/* What an interpreter would take as its script: the first argument that is a file. */
static const char *script_among(int argc, char **argv) {
  enum { MOST_ARGUMENTS = 16 };
  for (int i = 1; i < argc && i < MOST_ARGUMENTS; i++) {
    struct stat status;
    const char *word = argv[i];
    if (strcmp(word, "-c") == 0 || strcmp(word, "-e") == 0 || strcmp(word, "--eval") == 0) break;
    if (strcmp(word, "-r") == 0 || strcmp(word, "--require") == 0 || strcmp(word, "--import") == 0) i++;
    else if (*word != '-' && SYS(newfstatat, AT_FDCWD, word, &status, 0) == 0 && S_ISREG(status.st_mode)) return word;
  }
  return NULL;
}

void record_own_start(int argc, char **argv) {
  const char *started_as = (const char *)auxiliary_value(AT_EXECFN), *named = script_among(argc, argv);
  if (started_as != NULL) enter_path(started_as, PATH_LOADED_LIBRARY);
  if (named != NULL) script = enter_path(named, PATH_NAMED);
}

void record_program(const char *path, bool keeps_library) {
  enter_path(path, keeps_library ? PATH_STARTED : PATH_STARTED_WITHOUT_LIBRARY);
}

/* An object is known by the last part of its descriptor's path. */
static void name_object(struct record *draft) {
  char path[2 * TEXT_SIZE];
  const char *name = path_of_descriptor(draft->call.fd, path, sizeof path) ? strrchr(path, '/') : NULL;
  if (name != NULL) memcpy(draft->text, name, strnlen(name, TEXT_SIZE - 1));
}

/* Code that was made at run time has no module, and its addresses mean nothing. */
static void fill_frames(struct record *draft, const void *site, bool wants_callers) {
  uintptr_t returns[MAX_FRAMES] = {(uintptr_t)site};
  if (wants_callers) find_callers(returns, MAX_FRAMES);
  for (int i = 0; i < MAX_FRAMES && returns[i] != 0; i++) {
    char module[RECORDED_PATH_SIZE] = "";
    if ((draft->frames[i].offset = find_module(returns[i], module, sizeof module)) == 0) break;
    draft->frames[i].module = *module == '\0' ? program : enter_path(module, PATH_NAMED);
  }
}

/* These are rare enough to be told apart by their name and their callers. */
static bool has_variants(const struct question *call) { return is_on_name(call) || call->op == OP_RESIZE; }

__attribute__((noinline)) static struct record *enter_call(const struct question *call, const char *function,
                                                           const char *text, int64_t error, const void *site,
                                                           uint64_t shape) {
  bool has_file = call->kind == KIND_SHM || call->kind == KIND_FILE;
  /* The other calls are mostly those of allocators, which may be in a state that no unwinder expects. */
  bool is_users = has_file || is_on_name(call) || call->op == OP_OTHER;
  struct record draft = {.error = error, .program = program, .script = is_users ? script : 0, .call = *call};
  fill_frames(&draft, site, is_users);
  if (function != NULL) copy_text(draft.function, function);
  if (text != NULL) memcpy(draft.text, text, strnlen(text, TEXT_SIZE - 1));
  if (has_file) name_object(&draft);
  uint64_t place = mix(mix(mix(mix(1, draft.frames[0].module), draft.frames[0].offset), program), draft.script);
  draft.key = mix_text(mix(shape, place), draft.function, false);
  _Atomic uint8_t *variants = &call_log->variants[draft.key % VARIANT_COUNTERS];
  if (!has_variants(call) || *variants >= MAX_VARIANTS) return enter(&draft);
  if (text != NULL) draft.key = mix_text(draft.key, draft.text, true);
  for (int i = 1; i < MAX_FRAMES; i++) draft.key = mix(draft.key, draft.frames[i].offset);
  struct record *record = enter(&draft);
  if (record != NULL && record->count == 0) ++*variants;
  return record;
}

void record_call(const struct question *call, const char *function, const char *text, long result, const void *site) {
  static struct memo recent[RECENT_SIZE];
  static _Atomic pid_t counted;
  pid_t own = own_process();
  if (call->op != OP_PAGE_SIZE && counted != own && atomic_exchange(&counted, own) != own) call_log->processes++;
  int64_t error = result < 0 ? -result : 0;
  uint64_t shape = mix(shape_of(call), error), key = mix(mix(shape, (uintptr_t)site), (uintptr_t)function), record;
  if (has_variants(call) || !recall(&recent[key % RECENT_SIZE], key, &record)) {
    int saved = errno;
    remember(&recent[key % RECENT_SIZE], key, record = (uintptr_t)enter_call(call, function, text, error, site, shape));
    errno = saved;
  }
  count((struct record *)record);
}

void describe_for_call_log(struct question *call, bool is_object, int64_t gains) {
  enum { FACTS = FACT_SIZED | FACT_MAPPED };
  uint64_t file = describe_file(call) & ~(uint64_t)FACTS;
  if (call->kind != KIND_FILE) return;
  _Atomic uint64_t *entry = &call_log->objects[(file >> 16) % MAX_OBJECTS], known = *entry;
  if ((known & ~(uint64_t)FACTS) != file) {
    if (!is_object) return;
    known = file;
  }
  call->kind = KIND_SHM;
  call->facts |= known & FACTS;
  if (*entry != (known | gains)) *entry = known | gains;
}

int count_other_segments(int id) {
  int others = 0;
  bool is_listed = false;
  for (_Atomic int64_t *entry = call_log->segments; entry < call_log->segments + MAX_SEGMENTS; entry++) {
    int64_t found = *entry;
    if (found == id + 1L) is_listed = true;
    else if (found != 0 && SYS(shmctl, found - 1, IPC_STAT, &(struct shmid_ds){0}) != -EINVAL) others++;
    else if (found != 0) atomic_compare_exchange_strong(entry, &found, 0);
  }
  for (int i = 0; i < MAX_SEGMENTS && !is_listed; i++)
    is_listed = atomic_compare_exchange_strong(&call_log->segments[i], &(int64_t){0}, id + 1L);
  return others;
}
