/* What /proc says of this process's addresses. Few calls need that. */
#include "state.h"

#include <sys/sysmacros.h>

struct progress {
  uintptr_t start, end;
  /* Everything from start up to here is data. */
  uintptr_t data_end;
  int64_t facts;
};

static void consider_target(const struct maps_line *line, void *argument) {
  struct progress *progress = argument;
  if (line->end <= progress->start || line->start >= progress->end) return;
  const struct region *region = region_from(line->start, line->end);
  bool is_ours = region != NULL && region->fd >= 0;
  progress->facts |= FACT_OCCUPIED | (line->is_shared && !is_ours ? FACT_SHARED : 0);
  if (line->start <= progress->data_end && !line->is_stack && (is_ours || line->is_shared || line->is_writable))
    progress->data_end = line->end;
}

long scan_target(struct question *question) {
  uintptr_t start = question->addr;
  struct progress progress = {start, end_of(start, question->length), start, FACT_SCANNED};
  long result = read_maps(consider_target, &progress);
  question->facts |= progress.facts | (progress.data_end >= progress.end ? FACT_DATA_SPACE : 0);
  return result;
}

struct gap_search {
  uintptr_t hint, length, previous_end, found;
  bool goes_down;
};

static void consider_gap(const struct maps_line *line, void *argument) {
  struct gap_search *search = argument;
  uintptr_t low = search->previous_end, high = line->start, hint_end = search->hint + search->length;
  search->previous_end = line->end;
  if (search->goes_down && high > hint_end) high = hint_end;
  if (!search->goes_down && low < search->hint) low = search->hint;
  if (high < low || high - low < search->length) return;
  if (search->goes_down) search->found = high - search->length;
  else if (search->found == 0) search->found = low;
}

uintptr_t nearest_free_range(uintptr_t hint, size_t length, bool goes_down) {
  struct gap_search search = {.hint = hint & -host_page(), .length = end_of(0, length), .goes_down = goes_down};
  long tried = PASS(mmap, search.hint, length, PROT_NONE, ZEROES, -1, 0);
  if (tried >= 0) PASS(munmap, tried, length);
  if (tried < 0 || (uintptr_t)tried == search.hint) return hint;
  lock();
  read_maps(consider_gap, &search);
  unlock(0);
  return search.found != 0 ? search.found : hint;
}

/* The region's start is the address that is looked for. It takes in the mappings above that continue it. */
static void consider_untracked(const struct maps_line *line, void *argument) {
  struct region *found = argument;
  if (!is_mount_device(makedev(line->major, line->minor))) return;
  int64_t offset = line->offset + (found->start - line->start);
  if (line->start <= found->start && found->start < line->end)
    *found = (struct region){found->start, line->end, offset, .ino = line->ino, .fd = -1};
  else if (line->start == found->end && (int64_t)line->ino == found->ino && offset == found->offset)
    found->end = line->end;
}

bool find_untracked_mapping(uintptr_t addr, struct region *found) {
  *found = (struct region){.start = addr};
  if (setup.board != NULL) read_maps(consider_untracked, found);
  return found->ino != 0;
}
