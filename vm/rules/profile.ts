import { knownBits } from "./bits.ts";
import type { Freeze, Limits, MapCall, ObjectKind, ProtectCall, RemapCall, SyncCall, UnmapCall } from "./calls.ts";
import { type Constants, constantsWith } from "./constants.ts";
import type { FaultCause } from "./errors.ts";
import { DEFAULT_LIMITS, POSIX_MPROTECT, POSIX_MREMAP, POSIX_MSYNC, POSIX_MUNMAP, POSIX_TRAITS } from "./posix.ts";
import type { Rule } from "./rule.ts";

/** How a system carries out the calls that it accepts. */
export interface Traits {
  /** The kind that `open` creates, and that a mount's files are. */
  readonly objectKind: ObjectKind;
  /** The kind that a mount's pools are. */
  readonly poolKind: ObjectKind;
  /** What the address means without MAP_FIXED. */
  readonly address: "hint" | "ignored" | "exact";
  /** The access that a protection really gives. */
  readonly protection: (prot: number) => number;
  /** When a private mapping stops following its object. */
  readonly privateCopy: "on-write" | "at-map";
  /** The flag that puts off reserving memory until a page is used, or 0. */
  readonly lazyFlag: number;
  /** The flag that locks a mapping in memory, or 0. */
  readonly lockFlag: number;
  /** Whether pages that an object gains later can be reached through an earlier mapping. */
  readonly seesGrowth: boolean;
  /** Whether an offset inside a page gives an address inside a page, which other calls then accept. */
  readonly unalignedOffsets: boolean;
  /** Whether a descriptor given with MAP_ANON names the region. */
  readonly namesAnonymous: boolean;
  /** Whether the offset counts from the descriptor's position. */
  readonly offsetFromPosition: boolean;
  /** Whether a mapping lies over the process's data: mmap returns 0, close unmaps, and unmapping leaves zeroes. */
  readonly overlaysData: boolean;
  /** Whether an mprotect that fails part-way keeps what it has changed. */
  readonly protectsUpToError: boolean;
  /** The value of MAP_FAILED. */
  readonly mapFailed: bigint;
  /** The signal or exception for each cause of a fault. */
  readonly faults: Readonly<Record<FaultCause, string>>;
}

/** A profile's rules by call, each list in the order in which they are tried. */
export interface Rules {
  /** For mmap. */
  readonly mmap: readonly Rule<MapCall>[];
  /** For mprotect. */
  readonly mprotect: readonly Rule<ProtectCall>[];
  /** For munmap. */
  readonly munmap: readonly Rule<UnmapCall>[];
  /** For msync. */
  readonly msync: readonly Rule<SyncCall>[];
  /** For mremap, which only the C library asks about. */
  readonly mremap: readonly Rule<RemapCall>[];
}

/** One system's rules and behaviour. */
export interface Profile {
  /** As `--profile` takes it. */
  readonly name: string;
  /** As people write it. */
  readonly title: string;
  /** The source of its rules. */
  readonly manual: string;
  /** Its `PROT_*`, `MAP_*` and other constants. A name that is missing is a flag that it does not have. */
  readonly constants: Constants;
  /** Its `MAP_*` bits, in the numbering that rules use. */
  readonly knownFlags: number;
  /** Its `PROT_*` bits, likewise. */
  readonly knownProtection: number;
  /** The default of the freeze option. */
  readonly freeze: Freeze;
  /** The machine's bounds. */
  readonly limits: Limits;
  /** How accepted calls are carried out. */
  readonly traits: Traits;
  /** How calls are refused. */
  readonly rules: Rules;
  /** What it does with calls that it accepts, by name, for the docs. Each has a test. */
  readonly behaviours: Readonly<Record<string, string>>;
  /** What its manual says that has no meaning in a model, and why. */
  readonly omitted: Readonly<Record<string, string>>;
}

/** How a new profile differs from the one it is derived from. */
export interface ProfileChanges
  extends Partial<Pick<Profile, "title" | "manual" | "constants" | "freeze" | "behaviours" | "omitted">> {
  /** The new profile's name. */
  readonly name: string;
  /** The machine's bounds. */
  readonly limits?: Partial<Limits>;
  /** How accepted calls are carried out. */
  readonly traits?: Partial<Traits>;
  /** Rules to add. One that has the name of an inherited rule takes its place; the others are tried last. */
  readonly rules?: Partial<Rules>;
  /** Inherited rules to drop: `"name"` for every call, or `"mmap/name"` for one. */
  readonly without?: readonly string[];
}

function merge<Call>(
  call: string,
  inherited: readonly Rule<Call>[],
  added: readonly Rule<Call>[] = [],
  without: readonly string[],
): Rule<Call>[] {
  const kept = inherited.filter(({ name }) => !without.includes(name) && !without.includes(`${call}/${name}`));
  return [...new Map([...kept, ...added].map((rule) => [rule.name, rule])).values()];
}

/**
 * Makes a profile from another.
 *
 * @example CX/UX with partial mappings
 * ```ts
 * import { deriveProfile, PROFILES, Vm } from "mmapfs";
 *
 * const lenient = deriveProfile(PROFILES.cxux, { name: "cxux-partial", without: ["whole-object"] });
 * const vm = new Vm({ profile: lenient });
 * vm.create("/a", { size: 8192 });
 * const process = vm.spawn();
 * process.mmap({ length: 4096, prot: "PROT_READ", flags: "MAP_SHARED", fd: process.open("/a") });
 * ```
 */
export function deriveProfile(base: Profile, { without = [], rules = {}, ...changes }: ProfileChanges): Profile {
  const inherited = Object.entries(base.rules).flatMap(([call, list]: [string, readonly { name: string }[]]) =>
    list.flatMap(({ name }) => [name, `${call}/${name}`])
  );
  const unknown = without.find((name) => !inherited.includes(name));
  if (unknown) throw new RangeError(`Cannot derive ${changes.name}: ${base.name} has no rule named ${unknown}`);
  const constants = changes.constants ?? base.constants;
  return {
    ...base,
    title: changes.name,
    ...changes,
    knownFlags: knownBits("MAP_", constants),
    knownProtection: knownBits("PROT_", constants),
    limits: { ...base.limits, ...changes.limits },
    traits: { ...base.traits, ...changes.traits },
    rules: {
      mmap: merge("mmap", base.rules.mmap, rules.mmap, without),
      mprotect: merge("mprotect", base.rules.mprotect, rules.mprotect, without),
      munmap: merge("munmap", base.rules.munmap, rules.munmap, without),
      msync: merge("msync", base.rules.msync, rules.msync, without),
      mremap: merge("mremap", base.rules.mremap, rules.mremap, without),
    },
  };
}

/** Makes a system's profile. A call that it gives no rules for follows POSIX. */
export function defineProfile({ rules, ...definition }: ProfileChanges): Profile {
  return deriveProfile({
    name: "posix",
    title: "POSIX",
    manual: "POSIX.1",
    constants: constantsWith(),
    knownFlags: 0,
    knownProtection: 0,
    freeze: "off",
    limits: DEFAULT_LIMITS,
    traits: POSIX_TRAITS,
    rules: {
      mmap: [],
      mprotect: POSIX_MPROTECT,
      munmap: POSIX_MUNMAP,
      msync: POSIX_MSYNC,
      mremap: POSIX_MREMAP,
      ...rules,
    },
    behaviours: {},
    omitted: {},
  }, definition);
}
