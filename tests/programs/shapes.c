/* Reads the preload library's messages, and prints the shape that it gives each. */
#include "../../preload/library/state/describe.c"

#include <stdio.h>

size_t host_page(void) { return 4096; }

int main(void) {
  for (struct question call; fread(&call, sizeof call, 1, stdin) == 1;) printf("%lx\n", (unsigned long)shape_of(&call));
  return 0;
}
