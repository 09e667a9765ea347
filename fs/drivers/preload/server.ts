/** Serves the socket of the preload driver: in `run`'s own process, and after COMMAND in a daemon. */
import { decodeQuestion, encodeAnswer, MESSAGE_SIZE, type Reply } from "../../../shm/protocol/messages.ts";
import { close, printError, waitReadable } from "../../../sys/files/io.ts";
import { creatorOf, receiveMessage, sendMessage } from "../../../sys/files/sockets.ts";
import { describeThread } from "../../../sys/process/proc.ts";
import { struct } from "../../../sys/runtime/libc.ts";
import { runtime } from "../../../sys/runtime/runtime.ts";
import { SPARSE_ADVICE } from "../../../vm/rules/policy.ts";
import type { Options } from "../../options/options.ts";
import { failureReply } from "../../questions/facts.ts";
import type { MountEvent } from "../../state/events.ts";
import { Answers, Refused } from "./answers.ts";
import type { SavedHistories } from "./objects.ts";
import type { RunDirectory } from "./run_directory.ts";

/** Questions come in bursts, and a turn of the event loop would cost more than each. */
const BURST = { questions: 256, milliseconds: 1 } as const;

export class PreloadServer {
  readonly answers: Answers;
  /** The latest refusal that only a reservation caused. */
  refusedReservation: Pick<MountEvent, "command" | "call" | "object"> | undefined;
  readonly #socket: number;
  readonly #debugs: boolean;
  readonly #message = struct(MESSAGE_SIZE).bytes;

  constructor(options: Options, place: RunDirectory, saved?: SavedHistories) {
    this.answers = new Answers(options, place.board, place.objects, saved);
    this.#socket = place.socket;
    this.#debugs = options.debug;
  }

  #note({ object, call, code, reason }: Refused, replyTo: number): void {
    const isReservation = reason.when.endsWith(SPARSE_ADVICE);
    if (!isReservation && !this.#debugs) return;
    const { pid, command } = describeThread(creatorOf(replyTo));
    if (isReservation) this.refusedReservation = { command, call, object };
    const what = JSON.stringify(`${command}[${pid}] ${object}: ${call}`).slice(1, -1).replaceAll('\\"', '"');
    if (this.#debugs) printError(`mmapfs: ${what}: ${code}, ${reason.when} (${reason.name})`);
  }

  #replyTo(message: Uint8Array, replyTo: number, fd: number | undefined): Reply {
    try {
      return this.answers.answer(decodeQuestion(message), fd);
    } catch (error) {
      if (error instanceof Refused) this.#note(error, replyTo);
      return failureReply(error);
    }
  }

  #answerOne(): void {
    const { length = 0, fds: [replyTo, fd] = [] } = receiveMessage(this.#socket, this.#message) ?? {};
    if (replyTo === undefined) return;
    const reply = this.#replyTo(this.#message.subarray(0, length), replyTo, fd);
    // First, so that the file's locks and memory end when the client lets go of it.
    if (fd !== undefined) close(fd);
    sendMessage(replyTo, encodeAnswer(reply));
    close(replyTo);
  }

  /** Resolves once `fd` can be read. */
  async serveUntil(fd: number): Promise<void> {
    while (!waitReadable(fd, 0)) {
      await runtime.readable(this.#socket, fd);
      for (
        let served = 0;
        served < BURST.questions && waitReadable(this.#socket, served && BURST.milliseconds);
        served++
      ) {
        this.#answerOne();
      }
    }
  }
}
