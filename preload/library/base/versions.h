/*
 * The replaced functions that glibc has in two versions which behave differently. A caller must reach the one that it
 * was linked to. tests/preload/exports.test.js checks that there are no others.
 */
#ifndef MMAPFS_VERSIONS_H
#define MMAPFS_VERSIONS_H
#include "base.h"

/* The latest version of each. On arm64 only glob has had another. */
#define LATEST_glob "GLIBC_2.27"
#ifdef __x86_64__
#define LATEST_realpath "GLIBC_2.3"
#define LATEST_nftw "GLIBC_2.3.3"
#define LATEST_posix_spawn "GLIBC_2.15"
#else
#define LATEST_realpath FIRST_VERSION
#define LATEST_nftw FIRST_VERSION
#define LATEST_posix_spawn FIRST_VERSION
#endif
#define LATEST_glob64 LATEST_glob
#define LATEST_nftw64 LATEST_nftw
#define LATEST_posix_spawnp LATEST_posix_spawn

#define EACH_VERSIONED(X) X(realpath) X(nftw) X(nftw64) X(glob) X(glob64) X(posix_spawn) X(posix_spawnp)

enum version { FIRST, LATEST };

#define NUMBER_VERSIONED(name) VERSIONED_##name,
enum versioned { EACH_VERSIONED(NUMBER_VERSIONED) VERSIONED_CALLS };

/* next.c: as NEXT, for one version. */
void *next_version(enum versioned function, enum version version);
#define NEXT_VERSION(name, version) ((__typeof__(&name))next_version(VERSIONED_##name, version))

/* `symbol` is a name with @ and a version, or with @@ for the default one. versions.map hides the name in C. */
#define EXPORT_AS(function, symbol) __asm__(".symver " #function "," symbol);

#define EXPORT_VERSION(which, symbol, name, type, function, parameters, ...)                                           \
  EXPORT type versioned_##which##_##name parameters { return function(which, __VA_ARGS__); }                           \
  EXPORT_AS(versioned_##which##_##name, symbol)

/* Exports each version of `name`. `function` gets the version, and then the arguments that follow `parameters`. */
#define EXPORT_VERSIONS(name, ...)                                                                                     \
  EXPORT_VERSION(LATEST, #name "@@" LATEST_##name, name, __VA_ARGS__)                                                  \
  EXPORT_VERSION(FIRST, #name "@" FIRST_VERSION, name, __VA_ARGS__)

/* The same for a function that has only one version on arm64. */
#ifdef __x86_64__
#define EXPORT_VERSIONS_OF_X86 EXPORT_VERSIONS
#else
#define EXPORT_VERSIONS_OF_X86(name, ...) EXPORT_VERSION(LATEST, #name "@@" LATEST_##name, name, __VA_ARGS__)
#endif
#endif
