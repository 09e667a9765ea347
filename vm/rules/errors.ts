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
  /** How to write the call portably. A rule that several systems share has its advice in advice.ts. */
  readonly fix?: string;
  /**
   * Why `mmapfs check` gives only a note. `absent`: the system lacks the flag or function, so a build for it either fails
   * to compile or leaves the call out. `sometimes`: the call is fine, and a later one can fail because of it.
   */
  readonly note?: "absent" | "sometimes";
}

/** A call that the modelled system refuses. */
export class Refusal extends Error {
  /** The class's name. */
  override readonly name: string = "Refusal";
  /** The errno's name, such as `"ENXIO"`. */
  readonly code: string;
  /** The name of the rule, as docs/rules.md lists it. */
  readonly rule: string;
  /** The manual that states the rule. */
  readonly manual: string;
  /** Why, in words. */
  readonly reason: string;

  /** `action` completes "Cannot ...". */
  constructor(action: string, { name, errno, manual, when }: Reason) {
    super(`Cannot ${action}: ${when} (${errno}, rule ${name}, ${manual})`);
    this.code = errno;
    this.rule = name;
    this.manual = manual;
    this.reason = when;
  }
}

/** Why an access faults. */
export type FaultCause = "unmapped" | "protection" | "beyond-end" | "no-memory";

/** A load or store that the modelled system answers with a signal or an exception. */
export class Fault extends Error {
  /** The class's name. */
  override readonly name: string = "Fault";
  /** `"SIGSEGV"`, `"SIGBUS"` or `"MCH0601"`. */
  readonly signal: string;
  /** The first byte that could not be reached. */
  readonly address: bigint;
  /** Why it could not. */
  override readonly cause: FaultCause;

  /** Describes one fault. */
  constructor(signal: string, address: bigint, cause: FaultCause) {
    super(`${signal} at 0x${address.toString(16)}: ${cause}`);
    this.signal = signal;
    this.address = address;
    this.cause = cause;
  }
}
