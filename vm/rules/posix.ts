/** What POSIX says of the calls that the manuals leave out, and the behaviour that a profile starts from. */
import type { Limits, ProtectCall, RemapCall, SyncCall, UnmapCall } from "./calls.ts";
import { emptyLength, unalignedAddress, unknownProtection, wantsWrite } from "./conditions.ts";
import { MS } from "./constants.ts";
import type { Rule, Traits } from "./profile.ts";
import { type Condition, posix } from "./rule.ts";

export const protectsHole: Condition<ProtectCall> = {
  name: "mapped-range",
  when: "part of the range is not mapped",
  applies: (call) => call.rights === undefined && call.length !== 0n,
};

export const protectsReadOnly: Condition<ProtectCall> = {
  name: "open-for-writing",
  when: "it asks for PROT_WRITE on a shared mapping whose descriptor was not open for writing",
  applies: (call) => wantsWrite(call) && call.rights !== undefined && call.rights.sharesFile && !call.rights.writable,
};

export const unmapsOutside: Condition<UnmapCall> = {
  name: "address-range",
  when: "the range runs past the end of the address space",
  applies: (call) => call.addr + call.length > call.limits.addressLimit,
};

export const badSyncFlags: Condition<SyncCall> = {
  name: "known-flags",
  when: "the flags are unknown, or hold both MS_SYNC and MS_ASYNC",
  applies: ({ flags }) =>
    (flags & ~(MS.ASYNC | MS.INVALIDATE | MS.SYNC)) !== 0 || ((flags & MS.ASYNC) !== 0 && (flags & MS.SYNC) !== 0),
};

export const invalidatesLocked: Condition<SyncCall> = {
  name: "not-locked",
  when: "MS_INVALIDATE names locked pages",
  applies: (call) => (call.flags & MS.INVALIDATE) !== 0 && call.hasLocked,
};

export const syncsHole: Condition<SyncCall> = {
  name: "mapped-range",
  when: "part of the range is not mapped",
  applies: (call) => call.hasHole,
};

export const POSIX_MPROTECT: readonly Rule<ProtectCall>[] = [
  posix<ProtectCall>("EINVAL", unalignedAddress),
  posix<ProtectCall>("EINVAL", unknownProtection),
  posix("ENOMEM", protectsHole),
  posix("EACCES", protectsReadOnly),
];

export const POSIX_MUNMAP: readonly Rule<UnmapCall>[] = [
  posix<UnmapCall>("EINVAL", unalignedAddress),
  posix<UnmapCall>("EINVAL", emptyLength),
  posix("EINVAL", unmapsOutside),
];

export const POSIX_MSYNC: readonly Rule<SyncCall>[] = [
  posix<SyncCall>("EINVAL", unalignedAddress),
  posix("EINVAL", badSyncFlags),
  posix("EBUSY", invalidatesLocked),
  posix("ENOMEM", syncsHole),
];

export const POSIX_MREMAP: readonly Rule<RemapCall>[] = [
  posix("ENOSYS", { name: "no-mremap", when: "this system has no mremap", note: "absent", applies: () => true }),
];

/** Why a real process cannot show the rules about running out of something. */
export const KERNEL_LIMIT = "This kernel's own limit applies, with Linux's errno.";

/** Marks the named rules of mmap as the kernel's business. */
export function kernelLimits(...names: string[]): Record<string, string> {
  return Object.fromEntries(names.map((name) => [`mmap/${name}`, KERNEL_LIMIT]));
}

/** The bytes that stay free above a mapping, on a system that leaves room. */
export const GAP_ABOVE = 64 * 2 ** 20;

export const DEFAULT_LIMITS: Limits = {
  lowestAddress: 0x10000n,
  addressLimit: 1n << 47n,
  maxOffset: (1n << 63n) - 1n,
  segmentSize: 1n << 22n,
  maxRegions: 65536,
};

export const POSIX_TRAITS: Traits = {
  objectKind: "shm",
  poolKind: "typed",
  address: "hint",
  protection: (prot) => prot,
  privateCopy: "on-write",
  lazyFlag: 0,
  lockFlag: 0,
  seesGrowth: true,
  unalignedOffsets: false,
  namesAnonymous: false,
  offsetFromPosition: false,
  overlaysData: false,
  protectsUpToError: false,
  mapFailed: -1n,
  faults: { "unmapped": "SIGSEGV", "protection": "SIGSEGV", "beyond-end": "SIGBUS", "no-memory": "SIGBUS" },
};
