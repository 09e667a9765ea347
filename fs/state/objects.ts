/** What the rules remember of an object, and how they judge a change of its size, under every driver. */
import { SystemError } from "../../sys/base/errno.ts";
import type { Owner } from "../../sys/process/identity.ts";
import type { Pool } from "../../vm/pools/pools.ts";
import type { ObjectKind } from "../../vm/rules/calls.ts";
import { effectiveSize, kindOfObject, refuseResize } from "../../vm/rules/decide.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import type { Options } from "../options/options.ts";

/** What has been done to an object's size: by ftruncate, by shm_ctl, and by its SHMCTL_SEAL. */
export const SIZING = { SIZED: 1, SPECIAL: 2, SEALED: 4 } as const;

export interface ObjectRecord {
  /** Above 0. */
  readonly id: number;
  readonly ino: number;
  readonly owner?: Owner;
  /** The pool that it is, or for an object that shm_ctl has placed in pools, one of no parts with its pages. */
  pool: Pool | undefined;
  readonly isPlaced: boolean;
  /** The size that it was last refused, or 0 if a resize has succeeded since. */
  refusedSize: number;
  has(sizing: number): boolean;
  note(sizing: number): void;
}

/** What the rules take an object for. `name` is the last component of its path. */
export function kindOfRecord(profile: Profile, record: ObjectRecord, name: string | undefined): ObjectKind {
  return record.pool ? profile.traits.poolKind : kindOfObject(profile, name);
}

/** The size that an object has once it has been given `wanted`. */
export function sizeUnder(profile: Profile, kind: ObjectKind, wanted: number | bigint): number {
  return Number(effectiveSize(profile, kind, BigInt(wanted), BigInt(profile.traits.pageSize ?? 1)));
}

export interface Resize {
  readonly kind: ObjectKind;
  readonly from: number;
  readonly to: number;
  /** A server that died may have given it this very size. */
  readonly isRetry?: boolean;
  /** Its name matches `exempt`. */
  isExempt(): boolean;
  mapped(): boolean;
}

export function refusalToResize(
  { profile, options }: { readonly profile: Profile; readonly options: Options },
  record: ObjectRecord,
  { kind, from, to, isRetry, isExempt, mapped }: Resize,
): Reason | undefined {
  if (!Number.isSafeInteger(to)) throw new SystemError("EFBIG");
  return refuseResize(profile, {
    kind: record.pool ? "typed" : kind,
    from,
    to,
    isSized: record.has(SIZING.SIZED) || (from > 0 && !isRetry),
    isSealed: record.has(SIZING.SEALED),
    freeze: options.freeze === "off" || isExempt() ? "off" : options.freeze,
    mapped,
  });
}

/** Call after a resize. Emptying an object by its path does not count as giving it a size. */
export function noteSized(profile: Profile, record: ObjectRecord, size: number, isByDescriptor: boolean): void {
  if (profile.rules.ftruncate && (isByDescriptor || size > 0)) record.note(SIZING.SIZED);
}
