/**
 * Checks a call that a client library has described against a profile. The server and `mmapfs check` both judge here.
 */
import { FACT, OP, type Question, RIGHT } from "../../shm/protocol/messages.ts";
import { encode } from "../../sys/base/text.ts";
import { formatBits } from "../../vm/rules/bits.ts";
import type { FileFacts, MapCall } from "../../vm/rules/calls.ts";
import { MAP, NOFD, PROT } from "../../vm/rules/constants.ts";
import * as decide from "../../vm/rules/decide.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import { hasFact, int32, pageSizeUnder, protectionOf, rangeOf, rightsOf, targetOf } from "./facts.ts";

/** What a question does not say. */
export interface Circumstances {
  readonly file: FileFacts | undefined;
  readonly qshrmemctl: 0 | 1;
  /** The page size that the program was told. Default: the profile's. */
  readonly pageSize?: number;
  lacksPool(): boolean;
}

const NAME_CALLS: Readonly<Record<number, decide.NameCallName>> = {
  [OP.SHM_OPEN]: "shm_open",
  [OP.SHM_UNLINK]: "shm_unlink",
  [OP.SEM_OPEN]: "sem_open",
};
/** The name of a call on an object's descriptor. Undefined for any other. */
export function objectCallOf(question: Question): decide.ObjectCallName | undefined {
  const [op, isPositioned] = [Number(question.op), hasFact(question, FACT.POSITIONED)];
  if (op === OP.READ) return isPositioned ? "pread" : "read";
  if (op === OP.WRITE) return isPositioned ? "pwrite" : "write";
  return op === OP.FALLOCATE ? "posix_fallocate" : undefined;
}

export const isOnName = (question: Question): boolean => Number(question.op) in NAME_CALLS;

export function mapCallOf(profile: Profile, question: Question, known: Circumstances): MapCall {
  // Each field is named, because adding to a spread costs V8 more than the rest of the call.
  const { addr, length, pageSize, limits } = rangeOf(profile, question, known.pageSize);
  const prot = protectionOf(question);
  // This kernel has no pages that can be written and not read.
  const alsoReads = profile.traits.overlaysData && prot & PROT.WRITE;
  return {
    addr,
    length,
    pageSize,
    limits,
    prot: alsoReads ? prot | PROT.READ : prot,
    flags: int32(question.flags),
    fd: int32(question.fd),
    offset: question.offset,
    file: known.file,
    qshrmemctl: known.qshrmemctl,
    regions: hasFact(question, FACT.AT_REGION_LIMIT) ? limits.maxRegions : Number(question.regions),
    otherDevice: hasFact(question, FACT.OTHER_DEVICE),
    target: () => targetOf(question),
    // The kernel answers for addresses and memory.
    lacks: (resource) =>
      resource === "rlimit" ? hasFact(question, FACT.OVER_RLIMIT) : resource === "pool" && known.lacksPool(),
  };
}

export function refusalOf(profile: Profile, question: Question, known: Circumstances): Reason | undefined {
  const [op, flags, kind] = [Number(question.op), int32(question.flags), known.file?.kind ?? "other"];
  const range = () =>
    decide.effectiveRange(profile, rangeOf(profile, question, known.pageSize ?? pageSizeUnder(profile)));
  const isSized = hasFact(question, FACT.SIZED);
  switch (op) {
    case OP.MAP:
      return decide.refuseMap(profile, mapCallOf(profile, question, known));
    case OP.PROTECT:
      return decide.refuseProtect(profile, { ...range(), prot: protectionOf(question), rights: rightsOf(question) });
    case OP.UNMAP: {
      const facts = { regions: Number(question.regions), splits: false, target: () => targetOf(question) };
      return decide.refuseUnmap(profile, { ...range(), ...facts });
    }
    case OP.SYNC:
      return decide.refuseSync(profile, { ...range(), flags, hasHole: false, hasLocked: false });
    case OP.REMAP:
      return decide.refuseRemap(profile, {
        kind: int32(question.rights) & RIGHT.POOL ? "typed" : "shm",
        grows: hasFact(question, FACT.GROWS),
      });
    case OP.RESIZE: {
      const [from, to, mapped] = [question.size, question.length, () => hasFact(question, FACT.MAPPED)];
      return decide.refuseResize(profile, { freeze: profile.freeze, kind, from, to, isSized, mapped });
    }
  }
  const objectCall = objectCallOf(question);
  if (objectCall) return decide.refuseOnObject(profile, objectCall, { kind });
  return decide.refuseName(profile, NAME_CALLS[op]!, {
    length: Number(question.length),
    startsWithSlash: hasFact(question, FACT.SLASH),
    isAnonymous: hasFact(question, FACT.NAMELESS),
    flags,
    isSized,
    value: Number(question.value),
  });
}

/** The call with its arguments spelled out. An address is given only where a rule could object to it. */
export function describeCall(question: Question, pageSize: number): string {
  const { addr, length, offset, text } = question;
  const [op, flags, prot] = [Number(question.op), int32(question.flags), formatBits("PROT_", protectionOf(question))];
  const within = BigInt.asUintN(64, addr) % BigInt(pageSize);
  const range = `${within === 0n ? "" : `addr=page+${within}, `}length=${length}`;
  const isCut = length > encode(text).length;
  const name = hasFact(question, FACT.NAMELESS) ? "SHM_ANON" : `"${text}${isCut ? "..." : ""}"`;
  switch (op) {
    case OP.MAP: {
      const fd = flags & MAP.ANONYMOUS && int32(question.fd) !== NOFD ? `fd=${int32(question.fd)}, ` : "";
      return `mmap(${range}, ${prot}, ${formatBits("MAP_", flags)}, ${fd}offset=${offset})`;
    }
    case OP.PROTECT:
      return `mprotect(${range}, ${prot})`;
    case OP.UNMAP:
      return `munmap(${range})`;
    case OP.SYNC:
      return `msync(${range}, ${formatBits("MS_", flags)})`;
    case OP.REMAP:
      return "mremap()";
    case OP.RESIZE:
      return `ftruncate(length=${length})`;
    case OP.SHM_UNLINK:
      return `shm_unlink(${name})`;
  }
  const value = op === OP.SEM_OPEN && question.value > 1n ? `, value=${question.value}` : "";
  return isOnName(question)
    ? `${NAME_CALLS[op]}(${name}, ${formatBits("O_", flags)}${value})`
    : `${objectCallOf(question)}(length=${length})`;
}
