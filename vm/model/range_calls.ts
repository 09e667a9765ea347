/** munmap, mprotect and msync in the model. */
import type { RangeCall } from "../rules/calls.ts";
import { effectiveProtection, effectiveRange, refuseProtect, refuseSync, refuseUnmap } from "../rules/decide.ts";
import { type Reason, Refusal } from "../rules/errors.ts";
import type { AddressSpace } from "./address_space.ts";
import type { Machine } from "./machine.ts";
import { type Int64, signed, unsigned } from "./mmap.ts";
import { markInitOptional } from "./physical.ts";

export interface PageRange extends RangeCall {
  readonly start: number;
  readonly end: number;
}

export function pageRange(machine: Machine, address: Int64, bytes: Int64): PageRange {
  const { pageBytes: pageSize, limits } = machine;
  const { addr, length } = effectiveRange(machine.profile, {
    addr: unsigned(address),
    length: signed(bytes),
    pageSize,
    limits,
  });
  const start = machine.pageOf(addr);
  return { addr, length, pageSize, limits, start, end: length < 0n ? Infinity : start + machine.pagesFor(length) };
}

function refusal(verb: string, range: RangeCall, reason: Reason): Refusal {
  return new Refusal(`${verb} ${range.length} bytes at 0x${range.addr.toString(16)}`, reason);
}

export function munmap(machine: Machine, space: AddressSpace, range: PageRange, initOptional: boolean): void {
  const { addr, length, pageSize, limits, start, end } = range;
  const first = space.regions.from(start);
  const splits = first !== undefined && first.start < start && first.end > end;
  const target = () => space.target(start, end);
  const reason = refuseUnmap(machine.profile, {
    addr,
    length,
    pageSize,
    limits,
    splits,
    regions: space.regions.size,
    target,
  });
  if (reason) throw refusal("unmap", range, reason);
  if (initOptional) {
    for (const region of space.isolate(start, end)) if (region.source.holds) markInitOptional(machine, region.window);
  }
  space.unmap(start, end);
}

export function mprotect(machine: Machine, space: AddressSpace, range: PageRange, prot: number): void {
  const { profile } = machine;
  const { addr, length, pageSize, limits, start, end } = range;
  let reason: Reason | undefined;
  let reached = start;
  do {
    const next = reached < end ? space.regions.from(reached) : undefined;
    const region = next && next.start <= reached ? next : undefined;
    reason = refuseProtect(profile, { addr, length, pageSize, limits, prot, rights: region?.source.rights });
    if (reason || !region) break;
    reached = Math.min(region.end, end);
  } while (reached < end);
  if (!reason || profile.traits.protectsUpToError) {
    for (const region of space.isolate(start, reached)) region.prot = effectiveProtection(profile, prot);
  }
  if (reason) throw refusal("protect", range, reason);
}

/** The model's objects are always up to date, so there is nothing to do but answer. */
export function msync(machine: Machine, space: AddressSpace, range: PageRange, flags: number): void {
  const hasHole = space.regions.gaps(range.start, range.end).length > 0;
  const hasLocked = space.regions.within(range.start, range.end).some((region) => region.locked);
  const reason = refuseSync(machine.profile, { ...range, flags, hasHole, hasLocked });
  if (reason) throw refusal("sync", range, reason);
}
