/* What this process is under: a check, or a mount whose rules reach beyond its files. And the board of that mount. */
#include "state.h"

#include <stdlib.h>

struct setup setup;

static long exchange_greetings(void *unused) {
  (void)unused;
  struct answer answer = {0};
  long fd = open_in_mount(CALL_FILE, "", O_RDONLY | O_CLOEXEC);
  if (fd < 0) return fd;
  /* A server of the first release refuses, and its answer is all zeroes. */
  long received = ask_for_descriptor(fd, &(struct question){.op = OP_HELLO}, &answer);
  SYS(close, fd);
  setup.traits = answer.rights;
  if (layout.page == 0) layout = (struct layout){.page = answer.length, .room = answer.lead};
  if (received < 0) return received;
  long start = map_directly(0, sizeof(struct board), PROT_READ, MAP_SHARED, received, 0);
  SYS(close, received);
  if (start >= 0) setup.board = (const struct board *)start;
  return 0;
}

void greet(void) {
  static _Atomic bool is_done;
  if (is_done) return;
  lock();
  if (!is_done && find_mount()) {
    apart(exchange_greetings, NULL, -1);
    is_done = true;
  }
  unlock(0);
}

/* `run` and `check` say when it is needed, so that most programs start without waiting for a server. */
static bool must_greet_early(void) {
  const char *preloaded = secure_getenv("LD_PRELOAD");
  return preloaded == NULL || strstr(preloaded, PRELOADED_NAME) == NULL || secure_getenv(EARLY_VARIABLE) != NULL;
}

/* A sanitizer or an allocator may call before libc has an environment. Such a call is left to the kernel. */
void prepare(void) {
  if (!has_glibc() || environ == NULL) return;
  lock();
  const char *path = secure_getenv(LEDGER_VARIABLE);
  if (!setup.is_ready && path != NULL) open_ledger(path);
  if (!setup.is_ready && must_greet_early()) greet();
  setup.is_ready = true;
  unlock(0);
}

__attribute__((constructor)) static void start(void) {
  be_ready();
  setup.is_ready = true;
}

bool is_quiet(int fd, unsigned note) {
  unsigned notes = notes_of(fd);
  const struct board *board = setup.board;
  return notes & note && board != NULL && board->flags & BOARD_QUIET && board->slots[(notes & NOTE_SLOT) % BOARD_SLOTS] == 0;
}

void note_inode(int fd, int64_t ino, unsigned note) {
  if (ino > 0) add_notes(fd, note | ino % BOARD_SLOTS);
}
