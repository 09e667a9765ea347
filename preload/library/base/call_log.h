/* The file in which calls are recorded. cli/porting/call_log.ts reads it, and tests/preload/layouts.test.js compares
 * the two. */
#ifndef MMAPFS_CALL_LOG_H
#define MMAPFS_CALL_LOG_H
#include "protocol.h"

enum { MAX_RECORDS = 1 << 15, INDEX_SIZE = 2 * MAX_RECORDS, MAX_OBJECTS = 1 << 16, RECENT_SIZE = 1024 };
enum { MAX_FRAMES = 16, RECORDED_PATH_SIZE = 848, MAX_VARIANTS = 255, VARIANT_COUNTERS = 1 << 16, MAX_SEGMENTS = 64 };
/* What the record of a path says of that file. */
enum { PATH_NAMED, PATH_STARTED, PATH_STARTED_WITHOUT_LIBRARY, PATH_LOADED_LIBRARY };

struct frame {
  int64_t module, offset;
};

/* A file is given as the number of its path's record, counted from 1. */
struct record {
  _Atomic int64_t count;
  uint64_t key;
  int64_t error, program, script;
  union {
    struct question call;
    /* With no op, this is the record of a path, and its role is one of PATH_*. */
    struct {
      int64_t unused[5], path_role;
    };
  };
  union {
    struct {
      char text[TEXT_SIZE], function[64];
      /* Where the call returns to, and then where each of its callers does. */
      struct frame frames[MAX_FRAMES];
    };
    char path[RECORDED_PATH_SIZE];
  };
};

struct call_log {
  int64_t page_size;
  _Atomic int64_t used, processes, lost;
  char rest_of_header[992];
  struct record records[MAX_RECORDS];
  /* The number of a record, or 0. */
  _Atomic uint32_t index[INDEX_SIZE];
  /* The files that are shm objects. The low bits are facts. */
  _Atomic uint64_t objects[MAX_OBJECTS];
  /* How many records one place has made that differ only in a name or a caller. */
  _Atomic uint8_t variants[VARIANT_COUNTERS];
  /* One more than the ids of the System V segments that have been made. */
  _Atomic int64_t segments[MAX_SEGMENTS];
};
#endif
