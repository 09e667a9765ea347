/* What the file of `mmapfs build-library` has besides. It is loaded with no `run`, perhaps by another glibc than built
 * it. */
#include "../state/state.h"

#include <stdlib.h>

#define OLDEST_GLIBC "2.31"

/* Only a check and a `run` use these two, and an older glibc lacks them. */
__attribute__((visibility("hidden"))) char __libc_single_threaded;
__attribute__((visibility("hidden"))) int no_object(void) __asm__("_dl_find_object");
int no_object(void) { return -1; }

/* AddressSanitizer refuses to start after a preloaded library, for fear of a malloc before its own. This one has none.
 */
EXPORT const char *__asan_default_options(void) { return "verify_asan_link_order=0"; }

__attribute__((constructor)) static void check_libc(void) {
  const char *directory = secure_getenv(DIRECTORY_VARIABLE);
  bool is_supported = has_glibc() && strverscmp(gnu_get_libc_version(), OLDEST_GLIBC) >= 0;
  if (is_supported || directory == NULL || *directory == '\0') return;
  note_standard_error();
  if (!can_warn()) return;
  if (has_glibc())
    WARN("This library needs glibc " OLDEST_GLIBC " or later, so some calls may see the old " DEFAULT_ROOT);
  else WARN(program_invocation_name, " does not use glibc, so it sees the old " DEFAULT_ROOT);
}
