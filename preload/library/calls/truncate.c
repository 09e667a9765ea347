/* The one call on a path that can make an object grow. */
#define SEES_PATHS
#include "../state/path_call.h"

#define EACH_PATH_CALL(X) WITH_64(X, truncate, PATH(0) | TRUNCATES)
DEFINE_PATH_CALLS(EACH_PATH_CALL)
