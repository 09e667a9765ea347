/* The system's <errno.h>, with QNX's name for success. */
#pragma GCC system_header
#include_next <errno.h>
#ifndef EOK
#define EOK 0
#endif
