/** Answers the messages of client libraries. */
import { decodeQuestion, encodeAnswer, OP, type Reply, VIA } from "../../shm/protocol/messages.ts";
import { attempt, SystemError } from "../../sys/base/errno.ts";
import { fstat } from "../../sys/files/stat.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { MAP } from "../../vm/rules/constants.ts";
import { refuseTypedOpen } from "../../vm/rules/decide.ts";
import type { Handle } from "../state/handles.ts";
import type { Node } from "../state/node.ts";
import type { Caller } from "../state/requests.ts";
import type { Subsystems } from "../subsystems.ts";
import { failureReply, greetingOf, int32 } from "./facts.ts";
import { namedHold, poolOf, type QuestionContext, refusal } from "./context.ts";
import { extents, findRoute, judge, map, onRange } from "./mapping.ts";
import { allocate, control, grant, take, withdraw } from "./qnx.ts";
import { objectCallOf } from "./verdicts.ts";

function hello({ question, subsystems: { volume: { board, profile, options } } }: QuestionContext): Reply {
  // From another network namespace the socket cannot be reached, and that client always asks.
  const sent = attempt(() => board.send(question.socket));
  return {
    ...greetingOf(profile, options.scope),
    via: sent ? VIA.RECEIVE : VIA.SELF,
    device: sent?.dev,
    ino: sent?.ino,
  };
}

function beginHold(context: QuestionContext): Reply {
  const { node, handle, question, caller, subsystems } = context;
  if (node) throw new SystemError("EINVAL", "only the call file can be a hold");
  subsystems.holds.begin(handle, question.secret === 0n ? undefined : namedHold(context), caller);
  return { hold: handle.id, secret: handle.secret };
}

function drop(context: QuestionContext): Reply {
  const { question, handle, subsystems } = context;
  const start = Math.floor(Number(question.offset) / pageSize());
  const end = start + Math.max(0, Math.floor(Number(question.length) / pageSize()));
  subsystems.holds.drop(question.secret === 0n ? handle : namedHold(context), { start, end });
  return {};
}

function resize({ node, handle, question, caller, subsystems }: QuestionContext): Reply {
  const size = Number(question.length);
  if (!node || !handle.writable || size < 0) throw new SystemError("EINVAL", "it cannot be given that size");
  return { device: fstat(subsystems.content.admitResize(node, size, caller)).dev };
}

function openTyped(context: QuestionContext): Reply {
  const { subsystems, question, handle, caller } = context;
  const tflag = int32(question.flags);
  if (poolOf(context).parts.length === 0) throw new SystemError("ENODEV", "it is not typed memory");
  const reason = refuseTypedOpen(subsystems.volume.profile, { tflag, privileged: subsystems.isPrivileged(caller) });
  if (reason) throw refusal(context, `posix_typed_mem_open(tflag=${tflag})`, reason);
  handle.tflag = tflag;
  return {};
}

function typedInfo(context: QuestionContext): Reply {
  const [pool, { allocator }] = [poolOf(context), context.subsystems.holds];
  const { free, largestRun } = allocator.vacancy(pool);
  const length = allocator.available(pool, context.handle.tflag) * pageSize();
  return { length, free: free * pageSize(), largestRun: largestRun * pageSize() };
}

function onObject({ node, question, caller, subsystems }: QuestionContext): Reply {
  if (node) subsystems.content.admitCall(objectCallOf(question)!, node, caller);
  return {};
}

function onlyJudge(context: QuestionContext): Reply {
  judge(context);
  return {};
}

const ANSWERS: Readonly<Record<number, (context: QuestionContext) => Reply>> = {
  [OP.MAP]: map,
  [OP.ROUTE]: (context) => ({ via: findRoute(context, (int32(context.question.flags) & MAP.SHARED) !== 0) }),
  [OP.PROTECT]: onRange,
  [OP.UNMAP]: onRange,
  [OP.SYNC]: onRange,
  [OP.REMAP]: onlyJudge,
  [OP.TYPED_OPEN]: openTyped,
  [OP.TYPED_INFO]: typedInfo,
  [OP.HOLD]: beginHold,
  [OP.DROP]: drop,
  [OP.EXTENTS]: (context) => extents(context, namedHold(context), Math.max(0, Number(context.question.firstExtent))),
  [OP.RESIZE]: resize,
  [OP.HELLO]: hello,
  [OP.SHM_OPEN]: onlyJudge,
  [OP.SHM_UNLINK]: onlyJudge,
  [OP.SEM_OPEN]: onlyJudge,
  [OP.FALLOCATE]: onObject,
  [OP.READ]: onObject,
  [OP.WRITE]: onObject,
  [OP.ALLOCATE]: allocate,
  [OP.CONTROL]: control,
  [OP.GRANT]: grant,
  [OP.TAKE]: take,
  [OP.WITHDRAW]: withdraw,
};

/** A refusal is an answer too; only a malformed message throws. */
export function answerQuestion(
  subsystems: Subsystems,
  handle: Handle,
  node: Node | undefined,
  caller: Caller,
  message: Uint8Array,
): Uint8Array {
  const question = decodeQuestion(message);
  try {
    const answer = ANSWERS[Number(question.op)];
    if (!answer) throw new SystemError("ENOSYS", `there is no call number ${question.op}`);
    return encodeAnswer(answer({ subsystems, handle, node, caller, question }));
  } catch (error) {
    return encodeAnswer(failureReply(error));
  }
}
