/*
 * The server keeps pool pages for as long as a hold, an open of the call file, exists. An anchor is a one-page mapping
 * of a hold and its only reference, so the kernel ends the hold at exec or any exit, and a forked child shares it.
 * Anchors lie in an area of their own, where no MAP_FIXED of the program's can land.
 */
#include "library.h"

enum { MAX_ANCHORS = 65536 };

/* Entry 0 stands for no anchor. A free entry has no secret, and its `hold` is the next free one. */
static struct anchor {
  int64_t hold, secret, users;
} *anchors;
static uintptr_t area;
static int first_free, high_water;

static uintptr_t address_of(int anchor) { return area + (uintptr_t)anchor * getpagesize(); }

struct request {
  int anchor;
  /* The addresses to leave out of a copy of its present hold. */
  int64_t physical, length;
};

/* Puts a new hold at an anchor. The old one lives on only if another process has it. */
static long replace_hold(void *argument) {
  struct request *request = argument;
  struct anchor *anchor = &anchors[request->anchor];
  struct answer held, dropped;
  long fd = open_in_mount(CALL_FILE, "", O_RDONLY | O_CLOEXEC);
  if (fd < 0) return fd;
  long result = ask(fd, &(struct question){.op = OP_HOLD, .hold = anchor->hold, .secret = anchor->secret}, &held);
  struct question drop = {.op = OP_DROP, .offset = request->physical, .length = request->length};
  if (result >= 0 && request->length > 0) result = ask(fd, &drop, &dropped);
  if (result >= 0) result = map_directly(address_of(request->anchor), 1, PROT_NONE, MAP_PRIVATE | MAP_FIXED, fd, 0);
  SYS(close, fd);
  if (result < 0) return result;
  anchor->hold = held.hold;
  anchor->secret = held.secret;
  return 0;
}

static void free_anchor(int anchor) {
  anchors[anchor] = (struct anchor){.hold = first_free};
  first_free = anchor;
}

/* Gives an anchor with an empty hold, and names that in the question. */
long new_anchor(struct question *named) {
  if (area == 0) {
    size_t table_size = MAX_ANCHORS * sizeof *anchors, area_size = (size_t)MAX_ANCHORS * getpagesize();
    long memory = map_zeroes(0, area_size + table_size, PROT_NONE, 0);
    if (memory < 0 || SYS(mprotect, memory + area_size, table_size, PROT_READ | PROT_WRITE) < 0) return -ENOMEM;
    area = memory;
    anchors = (struct anchor *)(area + area_size);
  }
  if (first_free == 0 && high_water == MAX_ANCHORS - 1) return -ENOMEM;
  int anchor = first_free != 0 ? first_free : ++high_water;
  first_free = anchors[anchor].hold;
  long result = apart(replace_hold, &(struct request){.anchor = anchor}, -1);
  if (result < 0) {
    free_anchor(anchor);
    return result;
  }
  named->hold = anchors[anchor].hold;
  named->secret = anchors[anchor].secret;
  return anchor;
}

void retain_anchor(int anchor) {
  if (anchor != 0) anchors[anchor].users++;
}

void release_anchor(int anchor) {
  if (anchor != 0) anchors[anchor].users--;
}

/* If the server cannot be asked, the pages stay held until the rest goes: too long, but never too short. */
void trim_anchor(int anchor, int64_t physical, int64_t length) {
  if (anchor == 0 || anchors[anchor].secret == 0) return;
  if (anchors[anchor].users > 0) {
    if (length > 0) apart(replace_hold, &(struct request){anchor, physical, length}, -1);
    return;
  }
  map_zeroes(address_of(anchor), 1, PROT_NONE, MAP_FIXED);
  free_anchor(anchor);
}
