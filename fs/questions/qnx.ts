/** The questions behind QNX's shm_ctl and its handles. */
import { FACT, type Reply } from "../../shm/protocol/messages.ts";
import { SystemError } from "../../sys/base/errno.ts";
import { processOfThread } from "../../sys/process/proc.ts";
import { formatBits } from "../../vm/rules/bits.ts";
import { MAP, OPEN, SHMCTL, TYPED } from "../../vm/rules/constants.ts";
import { refuseControl, refuseHandle } from "../../vm/rules/decide.ts";
import { type HandleCall, MAPS_ONLY } from "../../vm/rules/shm_handles.ts";
import { controlTflag, givesMemory, NO_POOL_ROOM, NO_SUCH_ADDRESS } from "../../vm/rules/policy.ts";
import { SIZING } from "../state/node.ts";
import { hasFact, int32, pageSizeUnder } from "./facts.ts";
import { findHold, namedHold, type QuestionContext, refusal } from "./context.ts";
import { choosePages } from "./mapping.ts";

/** The tflag of a hold whose maker could write to its pages, which no mapping's has. An object may take only those. */
const FOR_OBJECT = TYPED.ALLOCATE | TYPED.ALLOCATE_CONTIG;

const describe = ({ question }: QuestionContext) =>
  `shm_ctl(${formatBits("SHMCTL_", int32(question.flags))}, size=${question.length})`;

export function allocate(context: QuestionContext): Reply {
  const { question, handle, subsystems: { holds } } = context;
  const [hold, flags] = [namedHold(context), int32(question.flags)];
  if (!handle.readable || !handle.writable) {
    throw new SystemError("EACCES", "the pool is not open for reading and writing");
  }
  if (question.length <= 0n || context.node?.isPlaced) throw new SystemError("EINVAL", "that cannot be allocated");
  if (holds.spansOf(hold).length === 0) {
    const asMap = flags & SHMCTL.TYMEM ? 0 : MAP.PHYS | (flags & SHMCTL.ANON ? MAP.ANON : 0);
    const spans = choosePages(context, controlTflag(flags, handle.tflag), asMap, question.addr, question.length);
    if (!spans) throw refusal(context, describe(context), flags & SHMCTL.ANON ? NO_POOL_ROOM : NO_SUCH_ADDRESS);
    hold.tflag = FOR_OBJECT;
    holds.assign(hold, spans);
  }
  if (flags & SHMCTL.ANON) holds.zero(hold);
  return {};
}

export function control(context: QuestionContext): Reply {
  const { node, handle, question, caller, subsystems: { volume, content, holds } } = context;
  if (!node) throw new SystemError("EINVAL", "it is not an object");
  const flags = int32(question.flags);
  const reason = refuseControl(volume.profile, {
    flags,
    address: question.addr,
    size: question.length,
    pageSize: BigInt(pageSizeUnder(volume.profile)),
    kind: node.pool && !node.isPlaced ? "typed" : "shm",
    writable: handle.writable,
    isSpecial: node.has(SIZING.SPECIAL),
    isSealed: node.has(SIZING.SEALED),
  });
  if (reason) throw refusal(context, describe(context), reason);
  if (hasFact(question, FACT.ONLY_ASKS)) return {};
  const hold = findHold(context);
  if (hold && (!givesMemory(flags) || holds.spansOf(hold).length === 0 || hold.tflag !== FOR_OBJECT)) {
    throw new SystemError("EINVAL", "the hold has no pages for an object");
  }
  if (hold) {
    if (volume.tree.stat(node).size > 0) content.truncate(node, 0, caller);
    holds.place(node, hold);
  } else if (givesMemory(flags)) content.truncate(node, Number(question.length), caller, true);
  node.note((givesMemory(flags) ? SIZING.SPECIAL : 0) | (flags & SHMCTL.SEAL ? SIZING.SEALED : 0));
  return {};
}

function checkHandle(context: QuestionContext, name: string, call: Omit<HandleCall, "flags">): void {
  const reason = refuseHandle(context.subsystems.volume.profile, { ...call, flags: int32(context.question.flags) });
  if (reason) throw refusal(context, name, reason);
}

export function grant(context: QuestionContext): Reply {
  const { node, handle, question, caller, subsystems: { grants } } = context;
  if (!node || (node.pool && !node.isPlaced)) throw new SystemError("EINVAL", "it is not an object");
  const allowed = !handle.writable ? OPEN.RDONLY : handle.readable ? OPEN.RDWR : OPEN.WRONLY;
  const options = int32(question.options);
  checkHandle(context, "shm_create_handle", { options, allowed, wantsBarredDescriptor: false });
  const creator = processOfThread(caller.pid);
  if (creator !== Number(question.creator)) throw new SystemError("ENOTSUP", "the caller is in another pid namespace");
  const recipient = grants.identify(int32(question.recipient));
  if (!recipient) throw new SystemError("ESRCH", "there is no such process");
  return { secret: grants.add({ node, recipient, creator, access: int32(question.flags), options, isTaken: false }) };
}

export function take(context: QuestionContext): Reply {
  const { question, caller, subsystems: { grants } } = context;
  const [found, self] = [grants.find(Number(question.secret)), grants.identify(processOfThread(caller.pid))];
  const own = found && !found.isTaken && found.recipient.pid === self?.pid && found.recipient.start === self.start
    ? found
    : undefined;
  const toMap = hasFact(question, FACT.TO_MAP);
  checkHandle(context, toMap ? "mmap_handle" : "shm_open_handle", {
    options: 0,
    allowed: own?.access,
    wantsBarredDescriptor: !toMap && own?.options === MAPS_ONLY,
  });
  const secret = grants.add({ ...own!, isTaken: true });
  grants.remove(Number(question.secret));
  return { secret, flags: own!.access };
}

export function withdraw({ question, caller, subsystems: { grants } }: QuestionContext): Reply {
  const found = grants.find(Number(question.secret));
  if (!found || ![found.creator, found.recipient.pid].includes(processOfThread(caller.pid))) {
    throw new SystemError("ESRCH", "the caller has no such handle");
  }
  grants.remove(Number(question.secret));
  return {};
}
