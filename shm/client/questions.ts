/** The JavaScript library's side of messages.ts. */
import { O } from "../../sys/runtime/constants.ts";
import { attempt, errnoName, SystemError } from "../../sys/base/errno.ts";
import { randomToken } from "../../sys/process/identity.ts";
import { duplicate, fdPath, ioctl, open, withFd } from "../../sys/files/io.ts";
import { datagramSocket, receiveDescriptor } from "../../sys/files/sockets.ts";
import { fstat, type Stat } from "../../sys/files/stat.ts";
import {
  type Answer,
  CALL_IOCTL,
  decodeAnswer,
  encodeQuestion,
  FACT,
  OP,
  socketName,
  STATUS,
  VIA,
} from "../protocol/messages.ts";

type Question = Parameters<typeof encodeQuestion>[0];

/** Throws a refusal, with its rule in the message. ENOTTY says that the file is not on a mount that can be asked. */
export function ask(fd: number, question: Question): Answer {
  // No address is ever named, so a survey would find nothing.
  const message = encodeQuestion({ fd, facts: FACT.SURVEYED, ...question });
  ioctl(fd, CALL_IOCTL, message);
  const answer = decodeAnswer(message);
  if (answer.status === STATUS.REFUSED) throw new SystemError(errnoName(answer.errno), answer.text);
  return answer;
}

/** The same, but undefined off a mount. A mount reports no birth time and tmpfs does, which spares tmpfs the call. */
export function askIfMounted(fd: number, stat: Stat, question: Question): Answer | undefined {
  return stat.birth === 0 ? attempt(() => ask(fd, question), "ENOTTY") : undefined;
}

function receive(fd: number, flags: number): number | Answer {
  const token = randomToken() || 1;
  return withFd(datagramSocket(socketName(token)), (socket) => {
    const answer = ask(fd, { op: OP.ROUTE, flags, socket: token });
    if (answer.via !== VIA.RECEIVE) return answer;
    // Anyone can send to an abstract socket, so only the file that the answer describes is taken.
    for (let received; (received = receiveDescriptor(socket)) !== undefined;) {
      const kept = withFd(
        received,
        (file) => fstat(file).dev === answer.device && fstat(file).ino === answer.ino && duplicate(file),
      );
      if (kept !== false) return kept;
    }
    throw new SystemError("EIO", "the server's descriptor did not arrive");
  });
}

/** Gives `action` the descriptor that the server says to map, in place of `fd`. */
export function withRoute<T>(fd: number, flags: number, via: number, action: (routed: number) => T): T {
  if (via === VIA.SELF) return action(fd);
  if (via !== VIA.NEEDS_SOCKET) return withFd(open(fdPath(fd), via === VIA.REOPEN_WRITE ? O.RDWR : O.RDONLY), action);
  const received = receive(fd, flags);
  return typeof received === "number" ? withFd(received, action) : withRoute(fd, flags, received.via, action);
}
