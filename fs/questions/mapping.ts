/** The questions about mmap, and about the calls on what it has mapped. */
import {
  type Extent,
  EXTENTS_PER_ANSWER,
  FACT,
  OP,
  type Reply,
  RIGHT,
  STATUS,
  VIA,
} from "../../shm/protocol/messages.ts";
import { SystemError } from "../../sys/base/errno.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { choosePhysical } from "../../vm/pools/physical.ts";
import type { Span } from "../../vm/ranges/range_tree.ts";
import { intersect, pagesIn, positionOf } from "../../vm/ranges/spans.ts";
import type { FileFacts } from "../../vm/rules/calls.ts";
import { allocates, roundUp } from "../../vm/rules/conditions.ts";
import { MAP, TYPED } from "../../vm/rules/constants.ts";
import * as decide from "../../vm/rules/decide.ts";
import { barsWriting } from "../../vm/rules/policy.ts";
import type { Handle } from "../state/handles.ts";
import { IO_MODE } from "../state/requests.ts";
import { isRetry } from "../state/waiting.ts";
import { attributesOf, describedFile, hasFact, int32, pageSizeUnder, rangeReply, replyOf } from "./facts.ts";
import { findHold, poolOf, type QuestionContext, refusal } from "./context.ts";
import { type Circumstances, describeCall, isOnName, mapCallOf, refusalOf } from "./verdicts.ts";

/** What to call the object of a question that is asked on the call file. */
function objectOf({ subsystems, question, caller }: QuestionContext): string {
  if (isOnName(question)) return question.text;
  if (Number(question.op) === OP.MAP) {
    return `(${describedFile(subsystems.volume.profile, question)?.kind ?? "memory"})`;
  }
  // Anyone can name any inode.
  const node = subsystems.volume.tree.withIno(Number(question.ino));
  return node && (node.pool || subsystems.isListable(node, caller)) ? subsystems.volume.nameOf(node) : "(a mapping)";
}

/** Throws if the mount's profile refuses. */
export function judge(context: QuestionContext, known?: Partial<Circumstances>): void {
  const { question, node, subsystems: { volume: { profile, options } } } = context;
  const reason = refusalOf(profile, question, {
    file: undefined,
    qshrmemctl: options.qshrmemctl,
    lacksPool: () => false,
    ...known,
  });
  if (reason) {
    throw refusal(
      context,
      describeCall(question, pageSizeUnder(profile)),
      reason,
      node ? undefined : objectOf(context),
    );
  }
}

function fileOf({ subsystems: { volume }, node, handle, question }: QuestionContext): FileFacts | undefined {
  if (!node) return describedFile(volume.profile, question);
  return {
    kind: volume.kindOf(node),
    size: BigInt(node.pool ? pagesIn(node.pool.spans) * pageSize() : volume.tree.stat(node).size),
    attributes: attributesOf(question),
    readable: handle.readable,
    writable: handle.writable,
    scan: false,
    tflag: handle.tflag,
    position: question.position,
    refusedSize: BigInt(node.refusedSize),
  };
}

/** With MAP_PHYS among `flags`, the pool that is asked on only stands for all of them. */
export function choosePages(
  context: QuestionContext,
  tflag: number,
  flags: number,
  offset: bigint,
  length: bigint,
): Span[] | undefined {
  const { holds: { allocator }, pools } = context.subsystems;
  const pool = poolOf(context);
  const [firstPage, pages] = [Math.floor(Number(offset) / pageSize()), Math.ceil(Number(length) / pageSize())];
  if (!(flags & MAP.PHYS)) return allocator.choose(pool, tflag, firstPage, pages);
  const memory = pools.physicalMemory.flatMap((span) => intersect([span], pool.spans));
  return choosePhysical(allocator, memory, { flags, firstPage, pages, pageSize: pageSize() });
}

export function extents(context: QuestionContext, hold: Handle, first: number): Reply {
  const { pools, holds } = context.subsystems;
  const pool = poolOf(context);
  const pieces = pools.pieces(holds.spansOf(hold));
  const batch = pieces.slice(first, first + EXTENTS_PER_ANSWER).map((
    { node, index, offset, length, physical },
  ): Extent => ({
    file: node === context.node ? -1 : index,
    offset,
    length,
    physical,
    poolOffset: positionOf(pool.spans, physical / pageSize()) * pageSize(),
  }));
  return { extents: batch, total: pieces.length };
}

/** Which descriptor a client library must map, so that the kernel allows exactly what the rules do. */
export function findRoute({ subsystems, node, handle }: QuestionContext, shared: boolean): number {
  const { volume, pools, watch, cacheGuard } = subsystems;
  if (!node || pools.isWindow(node)) throw new SystemError("ENODEV", "it has no memory of its own");
  if (handle.readable) watch.markMapped(node);
  cacheGuard.awaitEmpty(node);
  const barred = barsWriting({ sharesFile: shared, writable: handle.writable, qshrmemctl: volume.options.qshrmemctl });
  const unmappable = handle.mode === IO_MODE.UNCACHED && (shared || node.passthroughOpens > 0);
  if (!unmappable && !(barred && handle.writable)) return VIA.SELF;
  return shared && handle.writable && !barred ? VIA.REOPEN_WRITE : VIA.REOPEN_READ;
}

export function map(context: QuestionContext): Reply {
  const { node, handle, caller, question, subsystems: { volume, content, holds, pools, watch } } = context;
  const { profile, options } = volume;
  const flags = int32(question.flags) & profile.knownFlags;
  const isPhysical = (flags & MAP.PHYS) !== 0;
  if (isPhysical && !node && options.pools.length > 0 && hasFact(question, FACT.OPENS_POOLS)) {
    return { status: STATUS.NEEDS_POOL };
  }
  const hold = node?.pool && findHold(context);
  if (node?.pool && !hold) return { status: STATUS.NEEDS_HOLD };
  const hasPages = hold !== undefined && holds.spansOf(hold).length > 0;
  if (hasPages && !isRetry(caller)) throw new SystemError("EINVAL", "the hold is in use");
  const known: Circumstances = {
    file: fileOf(context),
    qshrmemctl: options.qshrmemctl,
    // Without a pool there is no physical memory to map by its address.
    lacksPool: () =>
      hold
        ? !choosePages(context, handle.tflag, flags, isPhysical ? question.offset : 0n, question.length)
        : isPhysical && !(flags & MAP.ANON),
  };
  if (!hasPages) judge(context, known);
  const call = mapCallOf(profile, question, known);
  const plan = decide.planMap(profile, call);
  const reply = replyOf(profile, plan, call, question, hold !== undefined);
  reply.ino = node?.ino;
  if (!node || !(plan.mapsFile || hold) || hasFact(question, FACT.ONLY_ASKS)) return reply;
  if (!hold) {
    watch.markMapped(node);
    content.prepareMapping(node, caller);
    if (handle.mode !== IO_MODE.UNCACHED) reply.rights = Number(reply.rights) | RIGHT.NO_MORE_QUESTIONS;
    return Object.assign(reply, { via: findRoute(context, plan.shared) });
  }
  if (!hasPages) {
    const spans = choosePages(context, handle.tflag, flags, plan.offset, roundUp(call, plan.length));
    if (!spans) throw new SystemError("ENOMEM", "the pool has too little free memory");
    hold.tflag = isPhysical && flags & MAP.ANON ? TYPED.ALLOCATE_CONTIG : handle.tflag;
    holds.assign(hold, spans);
  }
  if (allocates({ ...call.file!, tflag: hold.tflag })) holds.zero(hold);
  reply.via = pools.isWindow(node) ? undefined : findRoute(context, (Number(reply.flags) & MAP.SHARED) !== 0);
  return Object.assign(reply, extents(context, hold, 0));
}

/** munmap, mprotect and msync. */
export function onRange(context: QuestionContext): Reply {
  judge(context);
  return rangeReply(context.subsystems.volume.profile, context.question);
}
