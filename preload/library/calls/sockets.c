/*
 * The addresses of Unix sockets, where a directory stands for /dev/shm. Its path may be too long for an address, and
 * /proc/net/unix would show it to every user. So /dev/shm/NAME becomes /proc/thread-self/fd/N//NAME, where N is the
 * directory for the length of the call. The two slashes mark such an address when it comes back.
 */
#define SEES_PATHS
#include "../state/state.h"

#include <pthread.h>
#include <sys/socket.h>
#include <sys/un.h>

#define EACH_NEXT(X)                                                                                                   \
  X(bind) X(connect) X(sendto) X(sendmsg) X(getsockname) X(getpeername) X(accept) X(accept4) X(recvfrom) X(recvmsg)
DEFINE_NEXT(EACH_NEXT)

enum { PATH_START = offsetof(struct sockaddr_un, sun_path), PATH_SIZE = sizeof(struct sockaddr_un) - PATH_START };

#define DESCRIPTORS "/proc/thread-self/fd"
/* The same while the main thread lives. It is for a name that would not fit otherwise. */
#define SHORT_DESCRIPTORS "/proc/self/fd"

/* What pthread_cleanup_push once was. Today's needs functions that musl lacks. */
extern void _pthread_cleanup_push(struct _pthread_cleanup_buffer *, void (*)(void *), void *);
extern void _pthread_cleanup_pop(struct _pthread_cleanup_buffer *, int);

struct address {
  struct sockaddr_un named;
  /* Negative if it could not be opened. */
  long directory;
  /* The thread can be cancelled while it waits. */
  struct _pthread_cleanup_buffer cleanup;
};

static void close_directory(void *address) {
  long directory = ((struct address *)address)->directory;
  if (directory >= 0) SYS(close, directory);
}

/* False if it does not fit. */
static bool spell_address(struct address *to, const char *descriptors, const char *mark, const char *name) {
  char *end = put_number(copy_text(copy_text(to->named.sun_path, descriptors), "/"),
                         to->directory < 0 ? INT32_MAX : to->directory);
  bool fits = end + strlen(mark) + strlen(name) < to->named.sun_path + PATH_SIZE;
  if (fits) join_paths(end, mark, name);
  return fits;
}

/* False if the address stays as it is. */
static bool redirect_address(const struct sockaddr *given, socklen_t length, struct address *to) {
  be_ready();
  if (*shm_directory == '\0' || is_bad_pointer(given) || length <= PATH_START || length > sizeof to->named ||
      given->sa_family != AF_UNIX)
    return false;
  char path[PATH_SIZE + 1] = "";
  memcpy(path, (const char *)given + PATH_START, length - PATH_START);
  const char *rest = below_dev_shm(AT_FDCWD, path, false);
  if (rest == NULL) return false;
  /* The longest names are reached through their own directory, and do not come back as they were given. */
  const char *name = strlen(rest) + sizeof SHORT_DESCRIPTORS "/1048576/" <= PATH_SIZE ? rest : strrchr(rest, '/');
  const char *mark = name == rest ? "/" : "";
  char directory[strlen(shm_directory) + PATH_SIZE + 1];
  *(char *)mempcpy(copy_text(directory, shm_directory), rest, name - rest) = '\0';
  *to = (struct address){.named.sun_family = AF_UNIX,
                         .directory = SYS(openat, AT_FDCWD, directory, O_PATH | O_CLOEXEC, 0)};
  if (!spell_address(to, DESCRIPTORS, mark, name)) spell_address(to, SHORT_DESCRIPTORS, mark, name);
  _pthread_cleanup_push(&to->cleanup, close_directory, to);
  return true;
}

static long release_address(struct address *address, long result) {
  _pthread_cleanup_pop(&address->cleanup, true);
  return result;
}

EXPORT int bind(int fd, __CONST_SOCKADDR_ARG given, socklen_t length) {
  struct address to;
  if (!redirect_address(given.__sockaddr__, length, &to)) return NEXT(bind)(fd, given, length);
  return release_address(&to, NEXT(bind)(fd, &to.named, sizeof to.named));
}

EXPORT int connect(int fd, __CONST_SOCKADDR_ARG given, socklen_t length) {
  struct address to;
  if (!redirect_address(given.__sockaddr__, length, &to)) return NEXT(connect)(fd, given, length);
  return release_address(&to, NEXT(connect)(fd, &to.named, sizeof to.named));
}

EXPORT ssize_t sendto(int fd, const void *data, size_t size, int flags, __CONST_SOCKADDR_ARG given, socklen_t length) {
  struct address to;
  if (!redirect_address(given.__sockaddr__, length, &to)) return NEXT(sendto)(fd, data, size, flags, given, length);
  return release_address(&to, NEXT(sendto)(fd, data, size, flags, &to.named, sizeof to.named));
}

EXPORT ssize_t sendmsg(int fd, const struct msghdr *message, int flags) {
  struct address to;
  if (*shm_directory == '\0' || is_bad_pointer(message) ||
      !redirect_address(message->msg_name, message->msg_namelen, &to)) {
    return NEXT(sendmsg)(fd, message, flags);
  }
  struct msghdr copy = *message;
  copy.msg_name = &to.named;
  copy.msg_namelen = sizeof to.named;
  return release_address(&to, NEXT(sendmsg)(fd, &copy, flags));
}

/* Whether a call that fills in an address is given a buffer of the library's, in which the longer form fits too. */
static bool takes_detour(const void *address, const socklen_t *length) {
  return *shm_directory != '\0' && !is_bad_pointer(address) && !is_bad_pointer(length) && (int)*length >= 0;
}

/* Gives the length that the address has afterwards. */
static socklen_t show_address(struct sockaddr_un *address, socklen_t length) {
  char *path = address->sun_path;
  if (length <= PATH_START || address->sun_family != AF_UNIX || memchr(path, '\0', length - PATH_START) == NULL)
    return length;
  const char *number = below(DESCRIPTORS, path) != NULL ? below(DESCRIPTORS, path) : below(SHORT_DESCRIPTORS, path);
  const char *mark = number == NULL || *number == '\0' ? NULL : strchr(number + 1, '/');
  if (mark == NULL || mark[1] != '/') return length;
  memmove(mempcpy(path, DEFAULT_ROOT, strlen(DEFAULT_ROOT)), mark + 1, strlen(mark));
  return PATH_START + strlen(path) + 1;
}

struct received {
  union {
    struct sockaddr any;
    struct sockaddr_un local;
    struct sockaddr_storage largest;
  };
  socklen_t length;
};

/* After a call that has filled in `own`. */
static long hand_back_address(long result, struct received *own, void *address, socklen_t *length) {
  if (result < 0) return result;
  socklen_t shown = show_address(&own->local, own->length);
  memcpy(address, own, shown < *length ? shown : *length);
  *length = shown;
  return result;
}

/* `call` uses `address` and `length`. */
#define SHOWING(call)                                                                                                  \
  if (!takes_detour(address.__sockaddr__, length)) return call;                                                        \
  struct received own = {.length = sizeof own.largest};                                                                \
  void *given = address.__sockaddr__;                                                                                  \
  socklen_t *given_length = length;                                                                                    \
  address.__sockaddr__ = &own.any;                                                                                     \
  length = &own.length;                                                                                                \
  return hand_back_address(call, &own, given, given_length)

EXPORT int getsockname(int fd, __SOCKADDR_ARG address, socklen_t *length) {
  SHOWING(NEXT(getsockname)(fd, address, length));
}

EXPORT int getpeername(int fd, __SOCKADDR_ARG address, socklen_t *length) {
  SHOWING(NEXT(getpeername)(fd, address, length));
}

EXPORT int accept(int fd, __SOCKADDR_ARG address, socklen_t *length) { SHOWING(NEXT(accept)(fd, address, length)); }

EXPORT int accept4(int fd, __SOCKADDR_ARG address, socklen_t *length, int flags) {
  SHOWING(NEXT(accept4)(fd, address, length, flags));
}

EXPORT ssize_t recvfrom(int fd, void *into, size_t count, int flags, __SOCKADDR_ARG address, socklen_t *length) {
  SHOWING(NEXT(recvfrom)(fd, into, count, flags, address, length));
}

EXPORT ssize_t recvmsg(int fd, struct msghdr *message, int flags) {
  if (*shm_directory == '\0' || is_bad_pointer(message) || !takes_detour(message->msg_name, &message->msg_namelen))
    return NEXT(recvmsg)(fd, message, flags);
  struct received own;
  struct msghdr copy = *message;
  copy.msg_name = &own.any;
  copy.msg_namelen = sizeof own.largest;
  long result = NEXT(recvmsg)(fd, &copy, flags);
  if (result < 0) return result;
  message->msg_controllen = copy.msg_controllen;
  message->msg_flags = copy.msg_flags;
  own.length = copy.msg_namelen;
  return hand_back_address(result, &own, message->msg_name, &message->msg_namelen);
}
