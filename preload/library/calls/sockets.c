/*
 * The addresses of Unix sockets, where a directory stands for /dev/shm. Its path may be too long for an address, and
 * /proc/net/unix would show it to every user. So /dev/shm/NAME becomes /proc/self/fd/N//NAME, where N is the directory
 * for the length of the call. The two slashes mark such an address when it comes back.
 */
#include "../state/state.h"

#include <sys/socket.h>
#include <sys/un.h>

#define EACH_NEXT(X)                                                                                                   \
  X(bind) X(connect) X(sendto) X(sendmsg) X(getsockname) X(getpeername) X(accept) X(accept4) X(recvfrom) X(recvmsg)
DEFINE_NEXT(EACH_NEXT)

enum { PATH_START = offsetof(struct sockaddr_un, sun_path), PATH_SIZE = sizeof(struct sockaddr_un) - PATH_START };

#define DESCRIPTORS "/proc/self/fd/"

struct address {
  struct sockaddr_un named;
  /* Negative if it could not be opened. */
  long directory;
};

/* False if the address stays as it is. */
static bool redirect_address(const struct sockaddr *given, socklen_t length, struct address *to) {
  be_ready();
  if (*shm_directory == '\0' || given == NULL || length <= PATH_START || length > sizeof to->named ||
      given->sa_family != AF_UNIX)
    return false;
  char path[PATH_SIZE + 1] = "";
  memcpy(path, (const char *)given + PATH_START, length - PATH_START);
  const char *rest = below_dev_shm(AT_FDCWD, path), *mark = "/";
  if (rest == NULL) return false;
  /* The longest names are reached through their own directory, and do not come back as they were given. */
  const char *name = strlen(rest) + sizeof DESCRIPTORS "1048576/" <= PATH_SIZE ? rest : strrchr(rest, '/');
  char directory[strlen(shm_directory) + PATH_SIZE + 1];
  *(char *)mempcpy(copy_text(directory, shm_directory), rest, name - rest) = '\0';
  *to = (struct address){.named.sun_family = AF_UNIX,
                         .directory = SYS(openat, AT_FDCWD, directory, O_PATH | O_CLOEXEC, 0)};
  char *end = put_number(copy_text(to->named.sun_path, DESCRIPTORS), to->directory < 0 ? INT32_MAX : to->directory);
  if (name != rest) mark = "";
  if (end + strlen(mark) + strlen(name) < to->named.sun_path + PATH_SIZE) join_paths(end, mark, name);
  return true;
}

static long release_address(const struct address *address, long result) {
  if (address->directory >= 0) SYS(close, address->directory);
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
  if (*shm_directory == '\0' || message == NULL || !redirect_address(message->msg_name, message->msg_namelen, &to)) {
    return NEXT(sendmsg)(fd, message, flags);
  }
  struct msghdr copy = *message;
  copy.msg_name = &to.named;
  copy.msg_namelen = sizeof to.named;
  return release_address(&to, NEXT(sendmsg)(fd, &copy, flags));
}

static socklen_t size_of(const socklen_t *length) { return *shm_directory == '\0' || length == NULL ? 0 : *length; }

/* After a call that has filled in an address, in a buffer of `size` bytes. */
static long show_address(long result, struct sockaddr *address, socklen_t *length, socklen_t size) {
  if (result < 0 || size <= PATH_START || address == NULL || *length > size || *length <= PATH_START ||
      address->sa_family != AF_UNIX)
    return result;
  char *path = (char *)address + PATH_START;
  if (memchr(path, '\0', *length - PATH_START) == NULL || strncmp(path, DESCRIPTORS, strlen(DESCRIPTORS)) != 0)
    return result;
  const char *mark = strchr(path + strlen(DESCRIPTORS), '/');
  if (mark == NULL || mark[1] != '/') return result;
  memmove(mempcpy(path, DEFAULT_ROOT, strlen(DEFAULT_ROOT)), mark + 1, strlen(mark));
  *length = PATH_START + strlen(path) + 1;
  return result;
}

#define SHOWING(next)                                                                                                  \
  socklen_t size = size_of(length);                                                                                    \
  return show_address(next, address.__sockaddr__, length, size)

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
  if (*shm_directory == '\0' || message == NULL) return NEXT(recvmsg)(fd, message, flags);
  socklen_t size = message->msg_namelen;
  long result = NEXT(recvmsg)(fd, message, flags);
  return show_address(result, message->msg_name, &message->msg_namelen, size);
}
