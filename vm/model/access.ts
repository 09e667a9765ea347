/** Loads and stores. */
import type { AddressSpace } from "./address_space.ts";
import { MAP, PROT } from "../rules/constants.ts";
import { Fault, type FaultCause } from "../rules/errors.ts";
import type { Machine } from "./machine.ts";
import { eachPage, writablePage } from "./object.ts";
import type { Region } from "./region.ts";

/** A page's bytes, undefined for zeroes, or why there are none. */
type Resolved = Uint8Array | undefined | FaultCause;

function sharedPage(region: Region, index: number, writes: boolean): Resolved {
  const { machine, source: { flags } } = region;
  const object = region.source.object!;
  const pages = flags & MAP.NOSYNCFILE && object.kind === "file" ? object.unsynced : object.pages;
  if (object.kind === "anonymous" && flags & machine.profile.traits.lazyFlag && !pages.has(index)) {
    if (machine.freePages < 1) return "no-memory";
    machine.freePages--;
    object.charge++;
    return writablePage(pages, index, machine.pageSize);
  }
  if (!writes) return (pages.get(index) ?? object.pages.get(index))?.bytes;
  if (pages === object.pages) object.mtime = object.ctime = machine.now();
  return writablePage(pages, index, machine.pageSize, object.pages.get(index));
}

function privatePage(region: Region, index: number, writes: boolean): Resolved {
  const { machine, source } = region;
  const copy = region.copies?.get(index);
  const original = source.detached ? undefined : source.object?.pages.get(index);
  // A system that copies at mmap makes a lazy mapping's copy at the first access of any kind.
  const copiesOnLoad = !copy && !source.reserved && machine.profile.traits.privateCopy === "at-map";
  if (!writes && !copiesOnLoad) return (copy ?? original)?.bytes;
  if (!copy && !source.reserved) {
    if (machine.freePages < 1) return "no-memory";
    machine.freePages--;
  }
  return writablePage(region.copies ??= new Map(), index, machine.pageSize, original);
}

function resolve(space: AddressSpace, page: number, access: number): Resolved {
  const region = space.reach(page);
  if (!region) return "unmapped";
  if (!(region.prot & access)) return "protection";
  const { object, reach, detached, shared } = region.source;
  const index = region.firstPage + page - region.start;
  if (index >= reach || (object && !detached && index >= object.pageCount)) return "beyond-end";
  return (shared ? sharedPage : privatePage)(region, index, access === PROT.WRITE);
}

/** Copies between `bytes` and memory, in the direction of `access`. The pages before a fault are done. */
export function transfer(
  machine: Machine,
  space: AddressSpace,
  address: bigint,
  bytes: Uint8Array,
  access: number,
): void {
  eachPage(address, bytes.length, machine.pageSize, (page, within, done, count) => {
    const memory = resolve(space, page, access);
    if (typeof memory === "string") {
      throw new Fault(machine.profile.traits.faults[memory], address + BigInt(done), memory);
    }
    if (access === PROT.WRITE) memory!.set(bytes.subarray(done, done + count), within);
    else if (memory) bytes.set(memory.subarray(within, within + count), done);
  });
}
