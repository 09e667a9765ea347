/** Turns a client library's question into the facts that rules ask for, and a plan into an answer. */
import { FACT, type Question, type Reply, RIGHT } from "../../shm/protocol/messages.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import type { Limits, RangeCall, Rights, Target } from "../../vm/rules/calls.ts";
import { MAP } from "../../vm/rules/constants.ts";
import type { MapPlan } from "../../vm/rules/decide.ts";
import type { Profile } from "../../vm/rules/profile.ts";

/** Thrown by a rule's question about the caller's address space, which the caller has yet to look at. */
export class NeedsSurvey {}

export const int32 = (word: bigint): number => Number(BigInt.asIntN(32, word));
export const hasFact = (question: Question, fact: number): boolean => (int32(question.facts) & fact) !== 0;

/** arm64's PROT_BTI and PROT_MTE. */
const ARM64_PROTECTION = 0x30;

/** The bits of a protection that are this machine's business. Rules do not see them, and the kernel gets them. */
export function machineBits(prot: number, arch: string = runtime.arch): number {
  return arch === "arm64" ? prot & ARM64_PROTECTION : 0;
}

export const protectionOf = ({ prot }: Question): number => int32(prot) & ~machineBits(int32(prot));

/** What to ask of this kernel for a protection that means `effective` on the profile's system. */
export function hostProtection(profile: Profile, question: Question, effective: number): number {
  return profile === PROFILES.linux ? int32(question.prot) : effective | machineBits(int32(question.prot));
}

const hostLimits = new Map<Profile, Limits>();

/** The program was compiled for this machine, so its address space and its SHMLBA are this machine's. */
export function rangeOf(profile: Profile, { addr, length }: Question): RangeCall {
  const page = BigInt(pageSize());
  if (!hostLimits.has(profile)) {
    const addressLimit = runtime.arch === "arm64" ? 1n << 48n : (1n << 47n) - page;
    hostLimits.set(profile, { ...profile.limits, addressLimit, segmentSize: page });
  }
  return { addr: BigInt.asUintN(64, addr), length, pageSize: page, limits: hostLimits.get(profile)! };
}

export function targetOf(question: Question): Target {
  if (!hasFact(question, FACT.SURVEYED)) throw new NeedsSurvey();
  return {
    occupied: hasFact(question, FACT.OCCUPIED),
    dataSpace: hasFact(question, FACT.DATA_SPACE),
    shared: hasFact(question, FACT.SHARED),
  };
}

export function rightsOf(question: Question): Rights {
  const has = (right: number) => (int32(question.rights) & right) !== 0;
  return {
    sharesFile: has(RIGHT.SHARES_FILE),
    writable: has(RIGHT.WRITABLE),
    qshrmemctl: has(RIGHT.QSHRMEMCTL) ? 1 : 0,
  };
}

function rightsWord({ traits }: Profile, { rights, copies }: MapPlan, isPool: boolean, reports: boolean): number {
  const bits: [boolean, number][] = [
    [rights.sharesFile, RIGHT.SHARES_FILE],
    [rights.writable, RIGHT.WRITABLE],
    [rights.qshrmemctl === 1, RIGHT.QSHRMEMCTL],
    [isPool, RIGHT.POOL],
    [reports || traits.overlaysData || traits.unalignedOffsets, RIGHT.ASKS],
    [traits.overlaysData, RIGHT.OVERLAYS],
    [copies, RIGHT.COPIES],
    [traits.protectsUpToError, RIGHT.PARTIAL],
  ];
  return bits.reduce((word, [isSet, bit]) => isSet ? word | bit : word, 0);
}

/** The arguments for this kernel's mmap. Under `linux` the flags are the kernel's already. */
export function replyOf(profile: Profile, plan: MapPlan, question: Question, isPool: boolean, reports: boolean): Reply {
  const translated = (plan.shared ? MAP.SHARED : MAP.PRIVATE) | (plan.fixed ? MAP.FIXED : 0) | (plan.flags & MAP.ANON) |
    (plan.lazy ? MAP.NORESERVE : 0);
  const below = !plan.fixed && plan.flags & MAP.BELOW && plan.addr > plan.length;
  return {
    addr: below ? (plan.addr - plan.length) & -BigInt(pageSize()) : plan.addr,
    length: plan.length,
    prot: hostProtection(profile, question, plan.prot),
    flags: profile === PROFILES.linux ? int32(question.flags) : translated,
    offset: plan.offset,
    lead: plan.lead,
    rights: rightsWord(profile, plan, isPool, reports),
  };
}
