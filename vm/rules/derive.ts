/** Making a profile: from POSIX, or from another. */
import { knownBits } from "./bits.ts";
import type { Limits } from "./calls.ts";
import { constantsWith } from "./constants.ts";
import type { Reason } from "./errors.ts";
import { DEFAULT_LIMITS, POSIX_MPROTECT, POSIX_MREMAP, POSIX_MSYNC, POSIX_MUNMAP, POSIX_TRAITS } from "./posix.ts";
import type { Profile, Rules, Traits } from "./profile.ts";

/** How a new profile differs from the one it is derived from. */
export interface ProfileChanges
  extends Partial<Omit<Profile, "knownFlags" | "knownProtection" | "limits" | "traits" | "rules">> {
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

function merge(
  call: string,
  inherited: readonly Reason[],
  added: readonly Reason[],
  without: readonly string[],
): Reason[] {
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
  const calls = Object.keys({ ...base.rules, ...rules }) as (keyof Rules)[];
  return {
    ...base,
    title: changes.name,
    successor: undefined,
    ...changes,
    knownFlags: knownBits("MAP_", constants),
    knownProtection: knownBits("PROT_", constants),
    limits: { ...base.limits, ...changes.limits },
    traits: { ...base.traits, ...changes.traits },
    rules: Object.fromEntries(
      calls.map((call) => [call, merge(call, base.rules[call] ?? [], rules[call] ?? [], without)]),
    ) as Partial<Rules> as Rules,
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
