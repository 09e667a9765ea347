/* What goes with a descriptor. */
#include "state.h"

void renumber(int fd) {
  enum descriptor_kind kind = forget_descriptor(fd);
  if (kind != POOL && kind != DEVICE) return;
  lock();
  if (kind == DEVICE) zero_regions_of(fd);
  /* They would keep the mount busy. */
  drop_spares(fd);
  drop_templates(fd);
  unlock(0);
}
