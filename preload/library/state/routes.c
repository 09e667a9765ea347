/* Getting the descriptor that the server says to map. This runs apart, since it opens and closes files. */
#include "state.h"

#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

static long reopen(int fd, int access) {
  char path[48];
  put_number(stpcpy(path, "/proc/thread-self/fd/"), fd);
  return SYS(openat, AT_FDCWD, path, access | O_CLOEXEC, 0);
}

/* A socket with a fresh abstract name, which ends in the token as twelve hex digits. */
static long listen_at(int64_t *token) {
  enum { DIGITS = 12 };
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  *token = 0;
  long fd = SYS(getrandom, token, DIGITS / 2, 0);
  if (fd < 0 || (fd = SYS(socket, AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0)) < 0) return fd;
  char *end = stpcpy(address.sun_path + 1, SOCKET_PREFIX);
  for (int digit = DIGITS - 1; digit >= 0; digit--) *end++ = "0123456789abcdef"[*token >> 4 * digit & 15];
  long result = SYS(bind, fd, &address, end - (char *)&address);
  if (result < 0) SYS(close, fd);
  return result < 0 ? result : fd;
}

/* Anyone can send to an abstract socket, so only the file that the answer describes is taken. */
static long receive(int socket, const struct answer *answer) {
  for (;;) {
    union {
      struct cmsghdr header;
      char space[CMSG_SPACE(sizeof(int))];
    } control;
    struct msghdr message = {.msg_control = &control, .msg_controllen = CMSG_LEN(sizeof(int))};
    if (SYS(recvmsg, socket, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0) return -EIO;
    if (message.msg_controllen < CMSG_LEN(sizeof(int))) continue;
    int fd;
    struct stat status;
    memcpy(&fd, CMSG_DATA(&control.header), sizeof fd);
    if (SYS(fstat, fd, &status) == 0 && (int64_t)status.st_dev == answer->device &&
        (int64_t)status.st_ino == answer->ino) {
      return fd;
    }
    SYS(close, fd);
  }
}

/* ENOMSG if the answer came without one. */
long ask_for_descriptor(int fd, struct question *question, struct answer *answer) {
  long socket = listen_at(&question->socket), result = ask(fd, question, answer);
  if (result >= 0) result = answer->via == VIA_RECEIVE ? receive(socket, answer) : socket < 0 ? socket : -ENOMSG;
  if (socket >= 0) SYS(close, socket);
  return result;
}

/* Gives fd itself, or a new descriptor for the caller to close. */
long routed_descriptor(int fd, int flags, int via) {
  struct question question = {.op = OP_ROUTE, .flags = flags};
  struct answer answer = {.via = via};
  long result = via < 0 ? ask(fd, &question, &answer) : 0;
  if (result < 0) return result;
  if (answer.via == VIA_NEEDS_SOCKET && (result = ask_for_descriptor(fd, &question, &answer)) != -ENOMSG) return result;
  return answer.via == VIA_SELF ? fd : reopen(fd, answer.via == VIA_REOPEN_WRITE ? O_RDWR : O_RDONLY);
}
