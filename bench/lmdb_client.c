/* The seconds that LMDB takes to commit one small record. Usage: lmdb_client DIR */
#include <lmdb.h>
#include <stdio.h>

#include "measure.h"

static MDB_env *store;

static void must(int error) {
  if (error != 0) {
    fprintf(stderr, "%s\n", mdb_strerror(error));
    exit(1);
  }
}

static void commit(void) {
  static long number;
  static char bytes[100];
  MDB_txn *transaction;
  MDB_dbi table;
  number = (number + 1) % 1000;
  must(mdb_txn_begin(store, NULL, 0, &transaction));
  must(mdb_dbi_open(transaction, NULL, 0, &table));
  must(mdb_put(transaction, table, &(MDB_val){sizeof number, &number}, &(MDB_val){sizeof bytes, bytes}, 0));
  must(mdb_txn_commit(transaction));
}

int main(int argc, char **argv) {
  char path[4096];
  if (argc != 2) return 2;
  snprintf(path, sizeof path, "%s/lmdb", argv[1]);
  must(mdb_env_create(&store));
  must(mdb_env_open(store, path, MDB_NOSUBDIR, 0600));
  measure(commit, 20);
  printf("%.9g\n", measure(commit, 20));
  return 0;
}
