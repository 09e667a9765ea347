/* Asking the server about a call, and not asking it the same thing twice. */
#include "state.h"

long consult(int fd, struct question *question, const char *text, struct answer *answer) {
  question->regions = region_count();
  for (;;) {
    long result = fd >= 0 ? ask(fd, question, answer) : ask_call_file(question, text, answer);
    if (result < 0 || answer->status != STATUS_NEEDS_SCAN) return result;
    if ((result = scan_target(question)) < 0) return result;
  }
}

/* All that is kept of an answer. It is one that leaves the range as it is, so it suits every call of its shape. */
union kept_answer {
  struct {
    int32_t flags;
    uint16_t rights;
    uint16_t prot : 15, drops_address : 1;
  };
  uint64_t word;
};

static bool can_be_kept(const struct question *question, const struct answer *answer) {
  if (answer->status != STATUS_ALLOWED || question->facts & FACT_SCANNED || answer->prot >> 15 != 0) return false;
  if (question->op >= OP_SHM_OPEN) return true;
  bool keeps_offset = question->op != OP_MAP || answer->offset == question->offset;
  return keeps_offset && answer->length == question->length && (answer->addr == question->addr || answer->addr == 0);
}

/* A refusal is not kept, so that each is an event. */
long consult_once(struct question *question, const char *text, struct answer *answer) {
  static struct memo answers[1024];
  uint32_t flags = setup.board != NULL ? setup.board->flags : 0;
  uint64_t key = mix(shape_of(question), flags);
  struct memo *memo = &answers[key % (sizeof answers / sizeof *answers)];
  union kept_answer kept;
  if (flags & BOARD_OPEN && recall(memo, key, &kept.word)) {
    /* Its extents are many, and are not read. */
    memset(answer, 0, offsetof(struct answer, extents));
    answer->addr = kept.drops_address ? 0 : question->addr;
    answer->length = question->length;
    answer->offset = question->offset;
    answer->prot = kept.prot;
    answer->flags = kept.flags;
    answer->rights = kept.rights;
    return 0;
  }
  lock();
  long result = consult(-1, question, text, answer);
  unlock(0);
  if (result >= 0 && flags & BOARD_OPEN && flags == setup.board->flags && can_be_kept(question, answer)) {
    remember(memo, key, (union kept_answer){{answer->flags, answer->rights, answer->prot, answer->addr == 0}}.word);
  }
  return result;
}
