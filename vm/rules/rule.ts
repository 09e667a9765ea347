import type { Profile } from "./profile.ts";

/** What a refusal rests on. */
export interface Reason {
  /** Unique within a profile and a call, such as `whole-object`. */
  readonly name: string;
  /** The errno's name. */
  readonly errno: string;
  /** The manual that states it. */
  readonly manual: string;
  /** When it applies, as a clause that can follow "because". */
  readonly when: string;
}

/** One way in which a system refuses a call. */
export interface Rule<Call> extends Reason {
  /** Whether it refuses `call`. Rules earlier in the profile's list have already let the call pass. */
  readonly applies: (call: Call, profile: Profile) => boolean;
}

/** A test of a call, with its name and wording, that several systems share. */
export type Condition<Call> = Omit<Rule<Call>, "errno" | "manual">;

/** The source of a choice made where a manual is silent. */
export const POSIX = "POSIX.1 (the manual is silent)";

/** Makes the rules of one manual: `rule("EINVAL", condition)`. */
export function rulesOf(manual: string): <Call>(errno: string, condition: Condition<Call>) => Rule<Call> {
  return (errno, { name, when, applies }) => ({ name, errno, manual, when, applies });
}

export const posix: ReturnType<typeof rulesOf> = rulesOf(POSIX);

export function firstRefusal<Call>(rules: readonly Rule<Call>[], call: Call, profile: Profile): Reason | undefined {
  for (const rule of rules) if (rule.applies(call, profile)) return rule;
  return undefined;
}
