/*
 * A C peer of a Queue. It sends the lines of its input, prints messages until the stream ends or one is empty, or ends
 * the stream.
 *
 *     cc -pthread examples/queue_peer.c -o queue_peer && echo hello | ./queue_peer send /jobs
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>

#include "queue.h"

int main(int argc, char **argv) {
  if (argc != 3 || (strcmp(argv[1], "send") != 0 && strcmp(argv[1], "receive") != 0 && strcmp(argv[1], "end") != 0)) {
    errx(2, "usage: queue_peer send|receive|end NAME");
  }
  struct queue *queue = queue_open(argv[2]);
  if (queue == NULL) err(1, "%s", argv[2]);
  if (strcmp(argv[1], "end") == 0) return queue_end_stream(queue) != 0;
  size_t room = queue->capacity;
  char *text = malloc(room);
  ssize_t length;
  if (strcmp(argv[1], "send") == 0) {
    while ((length = getline(&text, &room, stdin)) > 0) {
      if (queue_send(queue, text, length - (text[length - 1] == '\n')) < 0) err(1, "send");
    }
    return 0;
  }
  while ((length = queue_receive(queue, text, room)) > 0) dprintf(1, "%.*s\n", (int)length, text);
  if (length < 0 && errno != EPIPE) err(1, "receive");
  return 0;
}
