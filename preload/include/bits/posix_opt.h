/* glibc's list of POSIX options, which <unistd.h> includes, with typed memory present. */
#pragma GCC system_header
#include_next <bits/posix_opt.h>
#undef _POSIX_TYPED_MEMORY_OBJECTS
#define _POSIX_TYPED_MEMORY_OBJECTS 200809L
