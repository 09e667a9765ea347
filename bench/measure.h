/* How the benchmark's clients time their work. */
#include <stdlib.h>
#include <time.h>

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static int ascending(const void *a, const void *b) {
  return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b);
}

/* The median over batches, taken for a fifth of a second. */
static double measure(void (*work)(void), int batch) {
  static double times[4096];
  int count = 0;
  for (double start = now(); count == 0 || (count < 4096 && now() - start < 0.2); count++) {
    double before = now();
    for (int i = 0; i < batch; i++) work();
    times[count] = (now() - before) / batch;
  }
  qsort(times, count, sizeof *times, ascending);
  return times[count / 2];
}
