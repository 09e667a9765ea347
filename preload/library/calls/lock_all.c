/* mlockall. It counts all that is mapped against a limit, even what has no access, so the library gets out of its way.
 */
#include "../state/state.h"

#define EACH_NEXT(X) X(mlockall)
DEFINE_NEXT(EACH_NEXT)

static long lock_all(int flags) { return result_of(NEXT(mlockall)(flags)); }

EXPORT int mlockall(int flags) {
  be_ready();
  if (call_log != NULL)
    record_call(&(struct question){.op = OP_OTHER, .fd = -1}, "mlockall", NULL, 0, __builtin_return_address(0));
  lock();
  give_up_templates();
  count_fork();
  return unlock(without_unused_log(lock_all, flags));
}

OWN_NAME(mlockall);
