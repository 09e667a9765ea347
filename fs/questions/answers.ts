import {
  decodeQuestion,
  encodeAnswer,
  type Extent,
  EXTENTS_PER_ANSWER,
  FACT,
  OP,
  type Question,
  type Reply,
  RIGHT,
  STATUS,
  VIA,
} from "../../shm/protocol/messages.ts";
import { ERRNO, SystemError } from "../../sys/base/errno.ts";
import { fstat } from "../../sys/files/stat.ts";
import { pageSize } from "../../sys/process/memory.ts";
import type { Pool } from "../../vm/pools/pools.ts";
import type { Span } from "../../vm/ranges/range_tree.ts";
import { pagesIn, positionOf } from "../../vm/ranges/spans.ts";
import { formatBits } from "../../vm/rules/bits.ts";
import type { MapCall, RemapCall } from "../../vm/rules/calls.ts";
import { allocates } from "../../vm/rules/conditions.ts";
import { MAP } from "../../vm/rules/constants.ts";
import * as decide from "../../vm/rules/decide.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import { countsOnRefusal } from "../../vm/rules/policy.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import type { Handle } from "../state/handles.ts";
import type { Node } from "../state/node.ts";
import type { Caller } from "../state/requests.ts";
import type { Subsystems } from "../subsystems.ts";
import {
  hasFact,
  hostProtection,
  int32,
  NeedsSurvey,
  protectionOf,
  rangeOf,
  replyOf,
  rightsOf,
  targetOf,
} from "./facts.ts";
import { route } from "./routes.ts";

function describeMap({ length, prot, flags, offset }: MapCall): string {
  return `mmap(length=${length}, ${formatBits("PROT_", prot)}, ${formatBits("MAP_", flags)}, offset=${offset})`;
}

/** One question from a client library, asked on `handle`. `node` is undefined on the call file. */
class Inquiry {
  readonly #subsystems: Subsystems;
  readonly #handle: Handle;
  readonly #node: Node | undefined;
  readonly #caller: Caller;
  readonly #question: Question;

  constructor(subsystems: Subsystems, handle: Handle, node: Node | undefined, caller: Caller, question: Question) {
    this.#subsystems = subsystems;
    this.#handle = handle;
    this.#node = node;
    this.#caller = caller;
    this.#question = question;
  }

  answer(): Reply {
    const [question, handle, { holds }] = [this.#question, this.#handle, this.#subsystems];
    switch (Number(question.op)) {
      case OP.MAP:
        return this.#map();
      case OP.ROUTE:
        return this.#route((int32(question.flags) & MAP.SHARED) !== 0);
      case OP.PROTECT:
        return this.#protect();
      case OP.UNMAP:
        return this.#unmap();
      case OP.SYNC:
        return this.#sync();
      case OP.REMAP:
        return this.#remap();
      case OP.TYPED_OPEN:
        return this.#openTyped();
      case OP.TYPED_INFO:
        return this.#typedInfo();
      case OP.HOLD:
        if (this.#node) throw new SystemError("EINVAL", "only the call file can be a hold");
        holds.begin(handle, question.secret === 0n ? undefined : this.#namedHold(), this.#caller);
        return { hold: handle.id, secret: handle.secret };
      case OP.DROP: {
        const start = Math.floor(Number(question.offset) / pageSize());
        holds.drop(question.secret === 0n ? handle : this.#namedHold(), {
          start,
          end: start + Math.max(0, Math.floor(Number(question.length) / pageSize())),
        });
        return {};
      }
      case OP.RESIZE:
        return this.#resize();
      case OP.EXTENTS:
        return this.#extents(this.#namedHold(), Math.max(0, Number(question.offset)));
    }
    throw new SystemError("ENOSYS", `there is no call number ${question.op}`);
  }

  /** Throws if the mount's profile refuses. The report hears what every system says. */
  #judge(describe: () => string, judge: (profile: Profile) => Reason | undefined): void {
    const { volume, report } = this.#subsystems;
    const reason = judge(volume.profile);
    if (!reason && !report) return;
    const [call, object] = [describe(), this.#node ? volume.nameOf(this.#node) : this.#mappedName()];
    if (!this.#caller.resumed) report?.check(call, object, judge);
    if (reason) throw volume.events.refuse(this.#caller, object, call, reason);
  }

  /** A question about a mapping names its object by inode number, in place of an offset. */
  #mappedName(): string {
    const { volume } = this.#subsystems;
    const node = volume.tree.withIno(Number(this.#question.offset));
    // Anyone can name any inode, so a name is given only to a caller who could list it.
    return node && (node.pool || this.#subsystems.isListable(node, this.#caller)) ? volume.nameOf(node) : "(a mapping)";
  }

  #findHold(): Handle | undefined {
    return this.#subsystems.holds.named(Number(this.#question.hold), Number(this.#question.secret));
  }

  #namedHold(): Handle {
    const hold = this.#findHold();
    if (!hold) throw new SystemError("EPERM", "there is no such hold");
    return hold;
  }

  #pool(): Pool {
    if (!this.#node?.pool) throw new SystemError("ENODEV", "it is not typed memory");
    return this.#node.pool;
  }

  #choosePages(offset: bigint, length: bigint): Span[] | undefined {
    const pages = Math.ceil(Number(length) / pageSize());
    return this.#subsystems.holds.allocator.choose(
      this.#pool(),
      this.#handle.tflag,
      Math.floor(Number(offset) / pageSize()),
      pages,
    );
  }

  #mapCall(profile: Profile, size: bigint, hasPages: boolean): MapCall {
    const [question, node, { readable, writable, tflag }] = [this.#question, this.#node, this.#handle];
    const kind = node?.pool ? profile.traits.poolKind : profile.traits.objectKind;
    // Each field is named, because adding to a spread costs V8 more than the rest of the call.
    const { addr, length, pageSize, limits } = rangeOf(profile, question);
    return {
      addr,
      length,
      pageSize,
      limits,
      prot: protectionOf(question),
      flags: int32(question.flags),
      fd: int32(question.fd),
      offset: question.offset,
      file: node &&
        {
          kind,
          size,
          attributes: {},
          readable,
          writable,
          scan: false,
          tflag,
          position: question.position,
          refusedSize: BigInt(node.refusedSize),
        },
      qshrmemctl: this.#subsystems.volume.options.qshrmemctl,
      regions: Number(question.regions),
      otherDevice: hasFact(question, FACT.OTHER_DEVICE),
      target: () => targetOf(question),
      // The kernel answers for addresses and memory. There is no physical memory to map by its address.
      lacks: (resource) =>
        resource === "pool" &&
        (node
          ? !!node.pool && !hasPages && !this.#choosePages(0n, question.length)
          : !(int32(question.flags) & MAP.ANON)),
    };
  }

  #map(): Reply {
    const [node, { volume, holds, watch, report }] = [this.#node, this.#subsystems];
    const hold = node?.pool && this.#findHold();
    if (node?.pool && !hold) return { status: STATUS.NEEDS_HOLD };
    const hasPages = hold !== undefined && holds.spansOf(hold).length > 0;
    const isRepeat = this.#caller.resumed || this.#caller.replayed;
    if (hasPages && !isRepeat) throw new SystemError("EINVAL", "the hold is in use");
    const size = BigInt(node?.pool ? pagesIn(node.pool.spans) * pageSize() : node ? volume.tree.stat(node).size : 0);
    const call = this.#mapCall(volume.profile, size, hasPages);
    const callFor = (profile: Profile) => profile === volume.profile ? call : this.#mapCall(profile, size, false);
    if (!hasPages) this.#judge(() => describeMap(call), (profile) => decide.refuseMap(profile, callFor(profile)));
    const plan = decide.planMap(volume.profile, call);
    const reply = replyOf(volume.profile, plan, this.#question, hold !== undefined, report !== undefined);
    reply.ino = node?.ino;
    if (!node || !plan.mapsFile || hasFact(this.#question, FACT.ONLY_ASKS)) return reply;
    if (!hold) {
      watch.markMapped(node);
      return Object.assign(reply, this.#route(plan.shared));
    }
    if (!hasPages) {
      const spans = this.#choosePages(plan.offset, plan.length);
      if (!spans) throw new SystemError("ENOMEM", "the pool has too little free memory");
      hold.tflag = this.#handle.tflag;
      holds.assign(hold, spans);
    }
    if (allocates(call.file!)) holds.zero(hold);
    reply.via = this.#subsystems.pools.isWindow(node) ? undefined : this.#route(plan.shared, 0n).via;
    return Object.assign(reply, this.#extents(hold, 0));
  }

  #extents(hold: Handle, first: number): Reply {
    const pool = this.#pool();
    const pieces = this.#subsystems.pools.pieces(this.#subsystems.holds.spansOf(hold));
    const extents = pieces.slice(first, first + EXTENTS_PER_ANSWER).map((
      { node, index, offset, length, physical },
    ): Extent => ({
      file: node === this.#node ? -1 : index,
      offset,
      length,
      physical,
      poolOffset: positionOf(pool.spans, physical / pageSize()) * pageSize(),
    }));
    return { extents, total: pieces.length };
  }

  #route(shared: boolean, socket = this.#question.socket): Reply {
    const { volume, openFiles, pools, watch, cacheGuard } = this.#subsystems;
    if (!this.#node || pools.isWindow(this.#node)) throw new SystemError("ENODEV", "it has no memory of its own");
    if (this.#handle.readable) watch.markMapped(this.#node);
    const reply = route(volume, openFiles, this.#node, this.#handle, shared, socket);
    // Once a descriptor has been sent, the question cannot be put off.
    if (reply.via !== VIA.RECEIVE) cacheGuard.awaitEmpty(this.#node, reply.via === VIA.NEEDS_SOCKET);
    return reply;
  }

  #range(profile: Profile) {
    return decide.effectiveRange(profile, rangeOf(profile, this.#question));
  }

  #grantRange(): Reply {
    const { addr, length } = this.#range(this.#subsystems.volume.profile);
    return { addr, length };
  }

  #protect(): Reply {
    const [prot, rights] = [protectionOf(this.#question), rightsOf(this.#question)];
    const judge = (profile: Profile) => decide.refuseProtect(profile, { ...this.#range(profile), prot, rights });
    this.#judge(() => `mprotect(length=${this.#question.length}, ${formatBits("PROT_", prot)})`, judge);
    const { profile } = this.#subsystems.volume;
    return {
      ...this.#grantRange(),
      prot: hostProtection(profile, this.#question, decide.effectiveProtection(profile, prot)),
    };
  }

  #unmap(): Reply {
    const question = this.#question;
    const facts = { regions: Number(question.regions), splits: false, target: () => targetOf(question) };
    this.#judge(
      () => `munmap(length=${question.length})`,
      (profile) => decide.refuseUnmap(profile, { ...this.#range(profile), ...facts }),
    );
    return this.#grantRange();
  }

  #sync(): Reply {
    const facts = { flags: int32(this.#question.flags), hasHole: false, hasLocked: false };
    const judge = (profile: Profile) => decide.refuseSync(profile, { ...this.#range(profile), ...facts });
    this.#judge(() => `msync(length=${this.#question.length}, ${formatBits("MS_", facts.flags)})`, judge);
    return this.#grantRange();
  }

  #remap(): Reply {
    const kind = int32(this.#question.rights) & RIGHT.POOL ? "typed" : "shm";
    const { tree } = this.#subsystems.volume;
    const node = tree.withIno(Number(this.#question.offset));
    const sizes = node?.refusedSize
      ? { size: BigInt(tree.stat(node).size), refusedSize: BigInt(node.refusedSize) }
      : undefined;
    const call: RemapCall = {
      kind,
      grows: hasFact(this.#question, FACT.GROWS),
      // In place of a position, the question has the offset at which the mapping would end.
      countsOnRefusal: sizes && countsOnRefusal(sizes, this.#question.position, BigInt(pageSize())),
    };
    this.#judge(() => "mremap()", (profile) => decide.refuseRemap(profile, call));
    return {};
  }

  #resize(): Reply {
    const size = Number(this.#question.length);
    if (!this.#node || !this.#handle.writable || size < 0) {
      throw new SystemError("EINVAL", "it cannot be given that size");
    }
    return { device: fstat(this.#subsystems.content.admitResize(this.#node, size, this.#caller)).dev };
  }

  #openTyped(): Reply {
    const { volume } = this.#subsystems;
    const [pool, tflag] = [this.#pool(), int32(this.#question.flags)];
    const reason = decide.refuseTypedOpen(volume.profile, {
      tflag,
      privileged: this.#subsystems.isPrivileged(this.#caller),
    });
    if (reason) {
      throw volume.events.refuse(this.#caller, `pool ${pool.name}`, `posix_typed_mem_open(tflag=${tflag})`, reason);
    }
    this.#handle.tflag = tflag;
    return {};
  }

  #typedInfo(): Reply {
    const [pool, { allocator }] = [this.#pool(), this.#subsystems.holds];
    const { free, largestRun } = allocator.vacancy(pool);
    return {
      length: allocator.available(pool, this.#handle.tflag) * pageSize(),
      free: free * pageSize(),
      largestRun: largestRun * pageSize(),
    };
  }
}

/** Answers a client library's message. A refusal is an answer too; only a malformed message throws. */
export function answerQuestion(
  subsystems: Subsystems,
  handle: Handle,
  node: Node | undefined,
  caller: Caller,
  message: Uint8Array,
): Uint8Array {
  const question = decodeQuestion(message);
  try {
    return encodeAnswer(new Inquiry(subsystems, handle, node, caller, question).answer());
  } catch (error) {
    if (error instanceof NeedsSurvey) return encodeAnswer({ status: STATUS.NEEDS_SURVEY });
    if (!(error instanceof SystemError)) throw error;
    return encodeAnswer({ status: STATUS.REFUSED, errno: ERRNO[error.code], text: error.message });
  }
}
