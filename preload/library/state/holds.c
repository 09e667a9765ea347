/*
 * The server keeps pool pages for as long as a hold, an open of the call file, exists. An anchor is a one-page mapping
 * of a hold and its only reference, so the kernel ends the hold at exec or any exit, and a forked child shares it.
 * Anchors lie in an area of their own, where no MAP_FIXED of the program's can land.
 *
 * Making a hold takes a thread and two round trips. So one that no fork has shared is emptied and kept as a spare.
 */
#include "../base/base.h"

enum { MAX_ANCHORS = 65536, MAX_SPARES = 1024 };

/* Entry 0 stands for no anchor. A free entry has no secret, and its `hold` is the next free one. */
static struct anchor {
  int64_t hold, secret, users;
  /* fork_count() from before the hold was made. */
  unsigned forks;
  bool is_spare, is_descriptor;
  /* A spare goes when this descriptor is closed. */
  int fd;
} *anchors;
static uintptr_t area;
static int first_free, high_water;
static int spares[MAX_SPARES], spare_count;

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
  unsigned forks = fork_count();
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
  anchor->forks = forks;
  return 0;
}

static void free_anchor(int anchor) {
  anchors[anchor] = (struct anchor){.hold = first_free};
  first_free = anchor;
}

static int name_anchor(int anchor, struct question *named) {
  named->hold = anchors[anchor].hold;
  named->secret = anchors[anchor].secret;
  return anchor;
}

static long take_anchor(void) {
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
  anchors[anchor].hold = 0;
  return anchor;
}

/* Gives an anchor with an empty hold, and names that in the question. */
long new_anchor(struct question *named) {
  long anchor = take_anchor();
  if (anchor < 0) return anchor;
  long result = apart(replace_hold, &(struct request){.anchor = anchor}, -1);
  if (result < 0) {
    free_anchor(anchor);
    return result;
  }
  return name_anchor(anchor, named);
}

/* A private mapping is the one kind that the kernel allows of a descriptor that the server has routed around. */
int anchor_descriptor(int fd) {
  long anchor = take_anchor();
  if (anchor < 0) return 0;
  if (map_directly(address_of(anchor), 1, PROT_NONE, MAP_PRIVATE | MAP_FIXED, fd, 0) < 0) {
    map_zeroes(address_of(anchor), 1, PROT_NONE, MAP_FIXED);
    free_anchor(anchor);
    return 0;
  }
  anchors[anchor].is_descriptor = true;
  return anchor;
}

void retain_anchor(int anchor) {
  if (anchor != 0) anchors[anchor].users++;
}

void release_anchor(int anchor) {
  if (anchor != 0) anchors[anchor].users--;
}

static void end_anchor(int anchor) {
  map_zeroes(address_of(anchor), 1, PROT_NONE, MAP_FIXED);
  free_anchor(anchor);
}

void discard_anchor(int anchor) {
  if (anchor != 0 && anchors[anchor].users == 0) end_anchor(anchor);
}

int spare_anchor(struct question *named) {
  if (spare_count == 0) return 0;
  for (unsigned forks = fork_count(); spare_count > 0;) {
    int anchor = spares[--spare_count];
    anchors[anchor].is_spare = false;
    if (anchors[anchor].forks == forks) return name_anchor(anchor, named);
    end_anchor(anchor);
  }
  return 0;
}

void return_spare(int anchor) {
  anchors[anchor].is_spare = true;
  spares[spare_count++] = anchor;
}

void drop_spares(int fd) {
  int kept = 0;
  for (int i = 0; i < spare_count; i++) {
    if (anchors[spares[i]].fd == fd) end_anchor(spares[i]);
    else spares[kept++] = spares[i];
  }
  spare_count = kept;
}

/* Takes pages out of the hold itself, which is right only if no other process has it. */
static bool drop_in_place(const struct region *gone, int64_t physical, int64_t length) {
  const struct anchor *anchor = &anchors[gone->anchor];
  struct question question = {.op = OP_DROP, .hold = anchor->hold, .secret = anchor->secret, .offset = physical, .length = length};
  struct answer answer;
  return seems_open(gone->fd, gone->fd_use) && anchor->forks == fork_count() && ask(gone->fd, &question, &answer) >= 0;
}

/* If the server cannot be asked, the pages stay held until the rest goes: too long, but never too short. */
void trim_anchor(const struct region *gone) {
  int anchor = gone->anchor;
  int64_t length = gone->end - gone->start;
  if (anchor != 0 && anchors[anchor].is_descriptor) discard_anchor(anchor);
  if (anchor == 0 || anchors[anchor].secret == 0 || anchors[anchor].is_spare) return;
  if (anchors[anchor].users > 0) {
    if (!drop_in_place(gone, gone->physical, length)) apart(replace_hold, &(struct request){anchor, gone->physical, length}, -1);
  } else if (spare_count < MAX_SPARES && drop_in_place(gone, 0, INT64_MAX)) {
    anchors[anchor].fd = gone->fd;
    return_spare(anchor);
  } else end_anchor(anchor);
}
