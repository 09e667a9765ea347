import type { Question } from "../../shm/protocol/messages.ts";
import { SystemError } from "../../sys/base/errno.ts";
import type { Pool } from "../../vm/pools/pools.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import type { Handle } from "../state/handles.ts";
import type { Node } from "../state/node.ts";
import type { Caller } from "../state/requests.ts";
import type { Subsystems } from "../subsystems.ts";

/** One question from a client library, asked on `handle`. */
export interface QuestionContext {
  readonly subsystems: Subsystems;
  readonly handle: Handle;
  /** Undefined on the call file. */
  readonly node: Node | undefined;
  readonly caller: Caller;
  readonly question: Question;
}

export function findHold({ subsystems, question }: QuestionContext): Handle | undefined {
  return subsystems.holds.named(Number(question.hold), Number(question.secret));
}

export function namedHold(context: QuestionContext): Handle {
  const hold = findHold(context);
  if (!hold) throw new SystemError("EPERM", "there is no such hold");
  return hold;
}

/** The pool that it is asked on. What objects that have gone held of it is free by then. */
export function poolOf({ node, subsystems }: QuestionContext): Pool {
  if (!node?.pool) throw new SystemError("ENODEV", "it is not typed memory");
  subsystems.volume.lifetimes.tidy();
  return node.pool;
}

/** Records a refusal, and gives the error to throw. */
export function refusal(
  { subsystems: { volume }, caller, node }: QuestionContext,
  call: string,
  reason: Reason,
  object?: string,
): SystemError {
  return volume.events.refuse(caller, object ?? (node ? volume.nameOf(node) : "(a handle)"), call, reason);
}
