import type { OtherCall } from "./calls.ts";
import type { Reason } from "./errors.ts";
import type { OtherRule, Profile, Rule } from "./profile.ts";

/** A test of a call, with its name and wording, that several systems share. */
export type Condition<Call> = Omit<Rule<Call>, "errno" | "manual">;

/** The source of a choice made where a manual is silent. */
export const POSIX = "POSIX.1 (the manual is silent)";

/** Makes the rules of one manual: `rule("EINVAL", condition)`. */
export function rulesOf(manual: string): <Call>(errno: string, condition: Condition<Call>) => Rule<Call> {
  return (errno, condition) => ({ ...condition, errno, manual });
}

/** Makes rules for calls that only `mmapfs check` watches. `calls` has their names, with spaces. */
export function otherRulesOf(
  manual: string,
): (
  calls: string,
  errno: string,
  condition: Omit<Condition<OtherCall>, "applies"> & Partial<Condition<OtherCall>>,
) => OtherRule {
  return (calls, errno, { applies = () => true, ...condition }) => {
    const names = calls.split(" ");
    return {
      ...condition,
      errno,
      manual,
      calls: names,
      applies: (call, profile) => names.includes(call.name) && applies(call, profile),
    };
  };
}

export const posix: ReturnType<typeof rulesOf> = rulesOf(POSIX);

export function firstRefusal<Call>(
  rules: readonly Rule<Call>[] | undefined,
  call: Call,
  profile: Profile,
): Reason | undefined {
  for (const rule of rules ?? []) if (rule.applies(call, profile)) return rule;
  return undefined;
}
