/* What goes with a descriptor. */
#include "state.h"

void descriptor_ended(int fd) {
  enum descriptor_kind kind = forget_descriptor(fd);
  if (kind != POOL && kind != DEVICE) return;
  lock();
  if (kind == DEVICE) zero_regions_of(fd);
  /* They would keep the mount busy. */
  drop_spares(fd);
  drop_templates(fd);
  unlock(0);
}

int copied(int fd, int copy) {
  descriptor_ended(copy);
  if (notes_of(fd) & NOTE_OBJECT && !is_vfork_child()) add_notes(copy, NOTE_OBJECT);
  return copy;
}
