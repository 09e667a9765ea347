/*
 * The environment of a program that is being started. Under the preload driver, and where a directory stands for
 * /dev/shm, it gets this library even from a parent that clears its environment.
 */
#include "environment.h"

#include <link.h>
#include <stdlib.h>

#define SEARCH_PATH "LD_LIBRARY_PATH="
/* Before that name, it carries the value that the program is to see. */
#define AS_GIVEN "MMAPFS_GIVEN_"

static const char *own_path = "";
static bool greets_early;

bool hands_library_on(void) { return *run_directory != '\0' || *shm_directory != '\0'; }

__attribute__((constructor)) static void find_own_path(void) {
  be_ready();
  greets_early = secure_getenv(EARLY_VARIABLE) != NULL;
  if (hands_library_on()) own_path = own_module()->l_name;
}

/* `start` is a name with its equals sign. NULL if there is no such variable. */
static const char *find_value(char *const *environment, const char *start) {
  for (; environment != NULL && *environment != NULL; environment++) {
    if (strncmp(*environment, start, strlen(start)) == 0) return *environment + strlen(start);
  }
  return NULL;
}

static const char *value_in(char *const *environment, const char *start) {
  return find_value(environment, start) ?: "";
}

/* As `run` and `check` preload it, or as this process has it. libmmapfs.so itself lacks what most modes need. */
static bool preloads_library(char *const *environment) {
  const char *list = value_in(environment, "LD_PRELOAD=");
  return strstr(list, PRELOADED_NAME) != NULL || (*own_path != '\0' && strstr(list, own_path) != NULL);
}

bool is_checked_with(char *const *environment) {
  return preloads_library(environment) && *value_in(environment, CALL_LOG_VARIABLE "=") != '\0';
}

size_t count_of(char *const *strings) {
  size_t count = 0;
  while (strings != NULL && strings[count] != NULL) count++;
  return count;
}

/* Copies all but one variable, and ends the list. */
static void copy_without(const char *start, char *const *environment, char **into) {
  for (; environment != NULL && *environment != NULL; environment++) {
    if (strncmp(*environment, start, strlen(start)) != 0) *into++ = *environment;
  }
  *into = NULL;
}

static size_t size_of_real_list(const char *list) {
  size_t size = strlen(list) + 1;
  for (const char *at = list; (at = strstr(at, "/shm")) != NULL; at++) size += strlen(shm_directory);
  return size;
}

/* The loader makes its own system calls, so it is told the directory's real path. Gives `into`. */
static char *spell_real_list(const char *list, char *into) {
  char *end = into;
  while (*list != '\0') {
    size_t length = strcspn(list, ":;");
    char entry[length + 1];
    *(char *)mempcpy(entry, list, length) = '\0';
    const char *rest = *entry == '/' ? below_dev_shm(AT_FDCWD, entry, true) : NULL;
    end = rest != NULL ? copy_text(copy_text(end, shm_directory), rest) : copy_text(end, entry);
    list += length;
    if (*list != '\0') *end++ = *list++;
  }
  *end = '\0';
  return into;
}

__attribute__((noinline)) static int with_real_search_path(char *const *given, starter *start, const void *call) {
  const char *list = value_in(given, SEARCH_PATH);
  char real[sizeof SEARCH_PATH + size_of_real_list(list)], as_given[sizeof AS_GIVEN SEARCH_PATH + strlen(list)];
  if (strcmp(spell_real_list(list, copy_text(real, SEARCH_PATH)), list) == 0) return start(call, given);
  char *envp[count_of(given) + 2];
  envp[0] = real;
  envp[1] = join_paths(as_given, AS_GIVEN SEARCH_PATH, list);
  copy_without(SEARCH_PATH, given, envp + 2);
  copy_without(AS_GIVEN SEARCH_PATH, envp + 2, envp + 2);
  return start(call, envp);
}

/*
 * The loader has read it by now. Java's launcher and others start themselves again until they find their own value
 * there. A program without this library may have changed the variable on the way, and then it stays.
 */
__attribute__((constructor)) static void restore_search_path(void) {
  be_ready();
  const char *as_given = *shm_directory != '\0' ? find_value(environ, AS_GIVEN SEARCH_PATH) : NULL;
  if (as_given == NULL) return;
  char real[sizeof SEARCH_PATH + size_of_real_list(as_given)];
  spell_real_list(as_given, copy_text(real, SEARCH_PATH));
  for (char **entry = environ; *entry != NULL; entry++) {
    if (strcmp(*entry, real) == 0) *entry = (char *)as_given - strlen(SEARCH_PATH);
  }
}

static int with_search_path(char *const *given, starter *start, const void *call) {
  bool may_name_directory = *shm_directory != '\0' && strstr(value_in(given, SEARCH_PATH), "/shm") != NULL;
  return may_name_directory ? with_real_search_path(given, start, call) : start(call, given);
}

/*
 * Another `run` names its own directory or mount. The `mmapfs` command cannot start under most profiles' rules. After
 * chroot, this library may be out of reach.
 */
static bool is_left_alone(char *const *envp) {
  bool names_place = *value_in(envp, RUN_VARIABLE "=") != '\0' ||
                     (*run_directory != '\0' ? *value_in(envp, ROOT_VARIABLE "=") != '\0'
                                             : find_value(envp, DIRECTORY_VARIABLE "=") != NULL);
  return (names_place && preloads_library(envp)) ||
         (setup.traits & TRAIT_SCOPE_ALL && *value_in(envp, CALLER_VARIABLE "=") != '\0') ||
         SYS(faccessat, AT_FDCWD, own_path, R_OK) < 0;
}

/* Writes this library, and then the others of an LD_PRELOAD. A second copy of this one would judge each call again. */
static void list_libraries(char *into, const char *others) {
  into = copy_text(into, own_path);
  for (size_t length; *others != '\0'; others += length + (others[length] != '\0')) {
    length = strcspn(others, ": ");
    const char *slash = memrchr(others, '/', length), *name = slash != NULL ? slash + 1 : others;
    bool is_own = strncmp(name, "libmmapfs", strlen("libmmapfs")) == 0 ||
                  (length == strlen(own_path) && strncmp(others, own_path, length) == 0);
    if (length > 0 && !is_own) into = mempcpy(copy_text(into, ":"), others, length);
  }
  *into = '\0';
}

int with_environment(char *const *given, starter *start, const void *call) {
  if (!hands_library_on() || is_left_alone(given)) return with_search_path(given, start, call);
  const char *others = value_in(given, "LD_PRELOAD=");
  char preload[sizeof "LD_PRELOAD=:" + strlen(own_path) + strlen(others)], *envp[count_of(given) + 5], **end = envp;
  char run[sizeof RUN_VARIABLE "=" + strlen(run_directory)],
      directory[sizeof DIRECTORY_VARIABLE "=" + strlen(shm_directory)];
  list_libraries(copy_text(preload, "LD_PRELOAD="), others);
  *end++ = preload;
  if (*value_in(given, RUN_VARIABLE "=") == '\0') {
    bool keeps_own = *run_directory == '\0' && find_value(given, DIRECTORY_VARIABLE "=") != NULL;
    if (*run_directory != '\0') *end++ = join_paths(run, RUN_VARIABLE "=", run_directory);
    if (*shm_directory != '\0' && !keeps_own) *end++ = join_paths(directory, DIRECTORY_VARIABLE "=", shm_directory);
    if (greets_early) *end++ = EARLY_VARIABLE "=1";
  }
  copy_without("LD_PRELOAD=", given, end);
  return with_search_path(envp, start, call);
}
