/*
 * A C peer of a Queue. It sends the lines of its input, or prints messages until it gets an empty one.
 *
 *     cc -pthread examples/queue_peer.c -o queue_peer && echo hello | ./queue_peer send /jobs
 */
#include <stdio.h>
#include <stdlib.h>

#include "queue.h"

int main(int argc, char **argv) {
  if (argc != 3 || (strcmp(argv[1], "send") != 0 && strcmp(argv[1], "receive") != 0)) {
    return fputs("Usage: queue_peer send|receive NAME\n", stderr), 2;
  }
  struct queue *queue = queue_open(argv[2]);
  if (queue == NULL) return perror(argv[2]), 1;
  size_t room = queue->capacity;
  char *text = malloc(room);
  ssize_t length;
  if (strcmp(argv[1], "send") == 0) {
    while ((length = getline(&text, &room, stdin)) > 0) {
      if (queue_send(queue, text, length - (text[length - 1] == '\n')) < 0) return perror("send"), 1;
    }
    return 0;
  }
  while ((length = queue_receive(queue, text, room)) > 0) dprintf(1, "%.*s\n", (int)length, text);
  return length < 0 ? (perror("receive"), 1) : 0;
}
