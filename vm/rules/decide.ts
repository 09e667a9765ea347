/** Checks calls against a profile and the policies. The model and the mount get every answer here. */
import type {
  ControlCall,
  MapCall,
  NameCall,
  ObjectCall,
  ObjectKind,
  OtherCall,
  ProtectCall,
  RangeCall,
  RemapCall,
  ResizeCall,
  Rights,
  SyncCall,
  TypedOpenCall,
  UnmapCall,
} from "./calls.ts";
import { isShared, mapsFile, roundUp } from "./conditions.ts";
import { MAP, PROT } from "./constants.ts";
import type { Reason } from "./errors.ts";
import { HANDLE_POLICY, type HandleCall } from "./shm_handles.ts";
import { CONTROL_POLICY, MAP_POLICY, PROTECT_POLICY, RESIZE_POLICY, TYPED_OPEN_POLICY } from "./policy.ts";
import type { Profile } from "./profile.ts";
import { firstRefusal } from "./rule.ts";

export function refuseMap(profile: Profile, call: MapCall): Reason | undefined {
  return firstRefusal(profile.rules.mmap, call, profile) ?? firstRefusal(MAP_POLICY, call, profile);
}

export function refuseProtect(profile: Profile, call: ProtectCall): Reason | undefined {
  return firstRefusal(profile.rules.mprotect, call, profile) ?? firstRefusal(PROTECT_POLICY, call, profile);
}

export function refuseUnmap(profile: Profile, call: UnmapCall): Reason | undefined {
  return firstRefusal(profile.rules.munmap, call, profile);
}

export function refuseSync(profile: Profile, call: SyncCall): Reason | undefined {
  return firstRefusal(profile.rules.msync, call, profile);
}

export function refuseRemap(profile: Profile, call: RemapCall): Reason | undefined {
  return firstRefusal(profile.rules.mremap, call, profile);
}

export function refuseResize(profile: Profile, call: ResizeCall): Reason | undefined {
  return firstRefusal(profile.rules.ftruncate, call, profile) ?? firstRefusal(RESIZE_POLICY, call, profile);
}

export type NameCallName = "shm_open" | "shm_unlink" | "sem_open";
export type ObjectCallName = "posix_fallocate" | "read" | "write" | "pread" | "pwrite";

export function refuseName(profile: Profile, name: NameCallName, call: NameCall): Reason | undefined {
  return firstRefusal(profile.rules[name], call, profile);
}

export function refuseOnObject(profile: Profile, name: ObjectCallName, call: ObjectCall): Reason | undefined {
  const { rules } = profile;
  const inherited = name === "pread" ? rules.read : name === "pwrite" ? rules.write : undefined;
  return firstRefusal(rules[name] ?? inherited, call, profile);
}

export function refuseOther(profile: Profile, call: OtherCall): Reason | undefined {
  return firstRefusal(profile.otherRules, call, profile);
}

export function refuseControl(profile: Profile, call: ControlCall): Reason | undefined {
  return firstRefusal(CONTROL_POLICY, call, profile);
}

export function refuseHandle(profile: Profile, call: HandleCall): Reason | undefined {
  return firstRefusal(HANDLE_POLICY, call, profile);
}

/** What the rules take a file of /dev/shm for. glibc keeps its semaphores among the objects, and writes to them. */
export function kindOfObject(profile: Profile, name: string | undefined): ObjectKind {
  return profile.rules.write && name?.startsWith("sem.") ? "file" : profile.traits.objectKind;
}

/** The size that an object has once it has been given `size`. */
export function effectiveSize({ traits }: Profile, kind: ObjectKind, size: bigint, pageSize: bigint): bigint {
  return traits.roundsSize && kind === "shm" ? roundUp({ pageSize }, size) : size;
}

/** Whether what a mapping wrote past the end reads as zero once the object grows. Linux's tmpfs keeps it. */
export const clearsTail = (kind: ObjectKind): boolean => kind !== "shm";

export function refuseTypedOpen(profile: Profile, call: TypedOpenCall): Reason | undefined {
  return firstRefusal(TYPED_OPEN_POLICY, call, profile);
}

/** The access that `prot` gives on this system. */
export function effectiveProtection(profile: Profile, prot: number): number {
  return profile.traits.protection(prot & (PROT.READ | PROT.WRITE | PROT.EXEC));
}

/**
 * The range that munmap, mprotect or msync acts on. A system that hands out addresses inside a page takes them back.
 */
export function effectiveRange(profile: Profile, call: RangeCall): RangeCall {
  if (!profile.traits.unalignedOffsets || call.length <= 0n) return call;
  const lead = call.addr % call.pageSize;
  return { addr: call.addr - lead, length: call.length + lead, pageSize: call.pageSize, limits: call.limits };
}

/** How to carry out an mmap that no rule refuses. */
export interface MapPlan {
  /** The call's flags that this system has. */
  readonly flags: number;
  readonly fixed: boolean;
  /** The exact address if `fixed`, otherwise a hint or 0. */
  readonly addr: bigint;
  /** A multiple of the page size. */
  readonly offset: bigint;
  /** How far into the first page the caller's first byte is. */
  readonly lead: bigint;
  /** With `lead`, but not rounded up. */
  readonly length: bigint;
  readonly prot: number;
  readonly shared: boolean;
  readonly mapsFile: boolean;
  /** Memory is not reserved. */
  readonly lazy: boolean;
  /** The object's bytes are copied now. */
  readonly copies: boolean;
  readonly rights: Rights;
}

export function planMap(profile: Profile, call: MapCall): MapPlan {
  const { traits } = profile;
  const flags = call.flags & profile.knownFlags & ~(traits.inertFlags ?? 0);
  const file = mapsFile(call, profile.knownFlags) ? call.file : undefined;
  const fixed = (flags & (MAP.FIXED | MAP.FIXED_NOREPLACE)) !== 0 || traits.address === "exact";
  const position = file && traits.offsetFromPosition ? call.offset + file.position : call.offset;
  const offset = flags & MAP.ANON ? 0n : position;
  const lead = offset % call.pageSize;
  const shared = isShared(call) || (flags & (MAP.PHYS | MAP.PRIVATE)) === MAP.PHYS;
  const lazy = (flags & traits.lazyFlag) !== 0;
  return {
    flags,
    fixed,
    addr: fixed ? call.addr - lead : traits.address === "hint" ? call.addr : 0n,
    offset: offset - lead,
    lead,
    length: call.length + lead,
    prot: effectiveProtection(profile, call.prot),
    shared,
    mapsFile: file !== undefined,
    lazy,
    copies: !shared && !lazy && !(flags & MAP.ANON) && traits.privateCopy === "at-map",
    rights: { sharesFile: shared && file !== undefined, writable: file?.writable ?? true, qshrmemctl: call.qshrmemctl },
  };
}
