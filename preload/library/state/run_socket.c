/*
 * Asking `run`'s own process, under the preload driver. A question is one datagram. It carries a socket for the answer,
 * and the file that it is about, so the kernel vouches for both. An mmap of a pool can bring its hold along too.
 */
#include "state.h"

#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>

struct exchange {
  int fd;
  union message *message;
  /* Where to map a new hold, or 0 for none. */
  uintptr_t hold_page;
  /* The descriptor that came with the answer, or -1. */
  int received;
};

union descriptors {
  struct cmsghdr header;
  char space[CMSG_SPACE(3 * sizeof(int))];
};

static const struct board *board;
static bool started_with_rules;
/* Why the latest question that went unheard did, or 0. */
static long failure;

static long open_in_run(const char *name, int flags) {
  char path[strlen(run_directory) + strlen(name) + 1];
  return SYS(openat, AT_FDCWD, join_paths(path, run_directory, name), flags | O_CLOEXEC, 0);
}

static long connect_to_run(int socket) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  if (strlen(run_directory) + sizeof RUN_SOCKET <= sizeof address.sun_path) {
    join_paths(address.sun_path, run_directory, RUN_SOCKET);
    return SYS(connect, socket, &address, sizeof address);
  }
  long file = open_in_run(RUN_SOCKET, O_PATH);
  if (file < 0) return file;
  link_to_descriptor(file, address.sun_path);
  long result = SYS(connect, socket, &address, sizeof address);
  SYS(close, file);
  return result;
}

static struct msghdr datagram_of(struct iovec *data, union descriptors *control) {
  return (struct msghdr){.msg_iov = data, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof *control};
}

/*
 * A user may have no more descriptors on their way than the sender may have open. A crowd of questions soon drains, so
 * it waits for that, but not again once that has been in vain.
 */
static long send_datagram(int socket, const struct msghdr *datagram) {
  enum { PAUSE_NANOSECONDS = 1000000, MOST_PAUSES = 5000 };
  static int pauses;
  long result;
  while ((result = SYS(sendmsg, socket, datagram, MSG_NOSIGNAL)) == -ETOOMANYREFS && pauses < MOST_PAUSES) {
    SYS(nanosleep, &(struct timespec){.tv_nsec = PAUSE_NANOSECONDS}, NULL);
    pauses++;
  }
  if (result >= 0) pauses = 0;
  return result;
}

/* Gives the socket on which the answer will come. */
static long send_question(int socket, const struct exchange *call, int hold) {
  int pair[2];
  long result = SYS(socketpair, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair);
  if (result < 0) return result;
  int passed[] = {pair[1], call->fd, hold};
  size_t bytes = sizeof(int) * (call->fd < 0 ? 1 : hold < 0 ? 2 : 3);
  union descriptors control = {.header = {CMSG_LEN(bytes), SOL_SOCKET, SCM_RIGHTS}};
  memcpy(CMSG_DATA(&control.header), passed, bytes);
  struct iovec data = {call->message, MESSAGE_SIZE};
  struct msghdr datagram = datagram_of(&data, &control);
  datagram.msg_controllen = CMSG_SPACE(bytes);
  result = send_datagram(socket, &datagram);
  /* If `run` dies now, its end closes too, and that ends the wait. */
  SYS(close, pair[1]);
  if (result < 0) SYS(close, pair[0]);
  return result < 0 ? result : pair[0];
}

static long receive_answer(int socket, struct exchange *call) {
  union descriptors control;
  struct iovec data = {call->message, MESSAGE_SIZE};
  struct msghdr datagram = datagram_of(&data, &control);
  long result;
  do result = SYS(recvmsg, socket, &datagram, MSG_CMSG_CLOEXEC);
  while (result == -EINTR);
  if (result != MESSAGE_SIZE) return -ENOTTY;
  if (datagram.msg_controllen >= CMSG_LEN(sizeof(int)))
    memcpy(&call->received, CMSG_DATA(&control.header), sizeof(int));
  return 0;
}

static long map_new_hold(uintptr_t page) {
  long hold = open_hold_memory();
  long start = hold < 0 ? hold : map_directly(page, 1, PROT_NONE, MAP_PRIVATE | MAP_FIXED, hold, 0);
  if (hold >= 0 && start < 0) SYS(close, hold);
  return start < 0 ? start : hold;
}

/* Sends the question on `socket`, with a new hold if one is wanted, and gives the socket on which the answer will come.
 */
static long begin_exchange(int socket, const struct exchange *call) {
  long result = connect_to_run(socket), hold = -1;
  if (result >= 0 && call->hold_page != 0) result = hold = map_new_hold(call->hold_page);
  if (result >= 0) result = send_question(socket, call, hold);
  if (hold >= 0) SYS(close, hold);
  return result;
}

/* The lowest descriptor that was free before is free again afterwards. */
static long exchange(void *argument) {
  long socket = SYS(socket, AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (socket < 0) return socket;
  long answers = begin_exchange(socket, argument), result = answers < 0 ? answers : receive_answer(answers, argument);
  if (answers >= 0) SYS(close, answers);
  SYS(close, socket);
  return result;
}

long open_hold_memory(void) { return SYS(memfd_create, "mmapfs-hold", MFD_CLOEXEC); }

/* Of all the processes of a run, the first that cannot ask leaves a mark. Without the directory, each speaks once. */
static bool is_first_unheard(void) {
  static bool has_been_here;
  static const char mark[] = "/unheard";
  char path[strlen(run_directory) + sizeof mark];
  bool is_first = !has_been_here && SYS(mkdirat, AT_FDCWD, join_paths(path, run_directory, mark), 0700) != -EEXIST;
  has_been_here = true;
  return is_first;
}

void warn_if_unheard(void) {
  const char *cause = failure == -ETOOMANYREFS || failure == -EMFILE
                          ? "too many descriptors are in use; raise ulimit -n"
                          : "it has ended, or its directory cannot be reached";
  bool has_rules = started_with_rules ||
                   (board != NULL && (board->flags & (BOARD_UNWATCHED | BOARD_HAS_FIXED_SIZES)) != BOARD_UNWATCHED);
  if (failure != 0 && has_rules && can_warn() && is_first_unheard())
    WARN("`run` cannot be asked, so no rule but reserve applies, and no pool can be mapped; ", cause);
}

static long note_unheard(long why) {
  failure = why;
  warn_if_unheard();
  return -ENOTTY;
}

/* glibc has it since 2.32. */
extern char __libc_single_threaded __attribute__((weak));

/*
 * A helper thread costs as much as the question itself. Where no other thread could see these descriptors, and signals
 * are blocked, it is needed only if there are too few numbers.
 */
long ask_run(int fd, union message *message, uintptr_t hold_page) {
  struct exchange call = {fd, message, hold_page, -1};
  long result = &__libc_single_threaded != NULL && __libc_single_threaded ? exchange(&call) : -EMFILE;
  if (result == -EMFILE) result = in_helper_thread(exchange, &call, fd);
  return result == -ENOMEM && hold_page != 0 ? result : result < 0 ? note_unheard(result) : 0;
}

/* Not in a helper thread of its own, since the descriptor is for the caller. */
long open_through_run(const char *name, int flags) {
  static union message message;
  message = (union message){.question = {.version = PROTOCOL_VERSION, .op = OP_LOOKUP}};
  copy_text(message.text, name);
  struct exchange call = {-1, &message, 0, -1};
  long result = exchange(&call);
  if (result < 0) return result == -EMFILE || result == -ENFILE ? result : note_unheard(result);
  if (message.answer.status == STATUS_REFUSED) return -message.answer.error;
  if (call.received < 0) return -EMFILE;
  result = reopen(call.received, flags);
  SYS(close, call.received);
  return result;
}

const struct board *map_board_of_run(void) {
  started_with_rules = secure_getenv(EARLY_VARIABLE) != NULL;
  long fd = open_in_run(RUN_BOARD, O_RDONLY);
  if (fd < 0) return NULL;
  long start = map_directly(0, sizeof(struct board), PROT_READ, MAP_SHARED, fd, 0);
  SYS(close, fd);
  return board = start < 0 ? NULL : (const struct board *)start;
}
