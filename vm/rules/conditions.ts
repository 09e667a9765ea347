/** The conditions that more than one system tests. Each profile gives them its own order and errno. */
import { formatBits } from "./bits.ts";
import type { FileFacts, MapCall, NameCall, ObjectCall, ObjectKind, RangeCall, Resource } from "./calls.ts";
import { MAP, MAP_TYPE, OPEN, OPEN_MODE, PROT, TYPED } from "./constants.ts";
import type { Condition } from "./rule.ts";

type OnMap = Condition<MapCall>;

export const isFixed = (call: MapCall): boolean => (call.flags & MAP.FIXED) !== 0;
export const isShared = (call: MapCall): boolean => (call.flags & MAP.SHARED) !== 0;
export const wantsWrite = (call: { prot: number }): boolean => (call.prot & PROT.WRITE) !== 0;
/** Whether the call maps the object behind its descriptor. Only a system that knows a flag obeys it. */
export const mapsFile = (call: MapCall, known: number): boolean => (call.flags & known & (MAP.ANON | MAP.PHYS)) === 0;
export const allocates = (file: FileFacts): boolean => (file.tflag & (TYPED.ALLOCATE | TYPED.ALLOCATE_CONTIG)) !== 0;
export const isAligned = (call: RangeCall, value: bigint): boolean => value % call.pageSize === 0n;
export const roundUp = (call: Pick<RangeCall, "pageSize">, value: bigint): bigint =>
  (value + call.pageSize - 1n) & -call.pageSize;

/** A condition on the file that is mapped. It never applies to anonymous memory. */
export function onFile(name: string, when: string, test: (file: FileFacts, call: MapCall) => boolean): OnMap {
  return {
    name,
    when,
    applies: (call, profile) => call.file !== undefined && mapsFile(call, profile.knownFlags) && test(call.file, call),
  };
}

export function kindIsNot(kinds: readonly ObjectKind[], name: string, when: string): OnMap {
  return onFile(name, when, (file) => !kinds.includes(file.kind) || file.attributes.unmappable === true);
}

export const badDescriptor: OnMap = {
  name: "open-descriptor",
  when: "the descriptor is not open",
  applies: (call, profile) => call.file === undefined && mapsFile(call, profile.knownFlags),
};

export const emptyLength: Condition<RangeCall> = {
  name: "positive-length",
  when: "the length is zero or negative",
  applies: (call) => call.length <= 0n,
};

export const unalignedAddress: Condition<RangeCall> = {
  name: "aligned-address",
  when: "the address is not a multiple of the page size",
  applies: (call) => !isAligned(call, call.addr),
};

export const unalignedFixed: OnMap = {
  name: "aligned-address",
  when: "MAP_FIXED names an address that is not a multiple of the page size",
  applies: (call) => isFixed(call) && !isAligned(call, call.addr),
};

export const fixedTooLow: OnMap = {
  name: "valid-address",
  when: "MAP_FIXED names an address below the lowest that a process may map, such as 0",
  applies: (call) => isFixed(call) && call.addr < call.limits.lowestAddress,
};

export const fixedTooHigh: OnMap = {
  name: "address-range",
  when: "MAP_FIXED names a range that runs past the end of the address space",
  applies: (call) => isFixed(call) && call.addr + call.length > call.limits.addressLimit,
};

export const unalignedOffset: OnMap = onFile(
  "aligned-offset",
  "the offset is negative or not a multiple of the page size",
  (_, call) => call.offset < 0n || !isAligned(call, call.offset),
);

export const notOneType: OnMap = {
  name: "one-type",
  when: "the flags do not hold exactly one of MAP_SHARED and MAP_PRIVATE",
  applies: (call) => (call.flags & MAP_TYPE) !== MAP.SHARED && (call.flags & MAP_TYPE) !== MAP.PRIVATE,
};

export const unknownFlags: OnMap = {
  name: "known-flags",
  when: "the flags hold a bit that this system does not have",
  note: "absent",
  applies: (call, { knownFlags, traits }) => (call.flags & ~(knownFlags | (traits.ignoredFlags ?? 0))) !== 0,
};

export const unknownProtection: Condition<{ readonly prot: number }> = {
  name: "known-protection",
  when: "the protection is not a valid combination of this system's PROT_* values",
  applies: (call, profile) => (call.prot & ~profile.knownProtection) !== 0,
};

export const notReadable: OnMap = onFile(
  "open-for-reading",
  "the descriptor is not open for reading",
  (file) => !file.readable,
);

export const sharedWriteNotWritable: OnMap = onFile(
  "open-for-writing",
  "a shared mapping asks for PROT_WRITE, and the descriptor is not open for writing",
  (file, call) => isShared(call) && wantsWrite(call) && !file.writable,
);

export const offsetOverflow: OnMap = onFile(
  "offset-maximum",
  "offset plus length exceeds the largest offset of a file",
  (file, call) =>
    file.kind !== "device" && (call.offset < 0n || call.offset + roundUp(call, call.length) > call.limits.maxOffset),
);

/** For the kinds whose size is fixed, and that so can never grow into the mapping. */
export const outsideDevice: OnMap = onFile(
  "within-device",
  "the range lies outside the device or pool",
  (file, call) =>
    (file.kind === "device" || file.kind === "typed") && !allocates(file) &&
    (call.offset < 0n || call.offset + call.length > roundUp(call, file.size)),
);

export const pastLastPage: OnMap = onFile(
  "within-object",
  "the range runs past the object's last page",
  (file, call) => !allocates(file) && call.offset + call.length > roundUp(call, file.size),
);

export function nameLongerThan(bytes: number): Condition<NameCall> {
  return {
    name: "name-length",
    when: `the name is longer than ${bytes} bytes, counting its slash`,
    fix: `keep the name within ${bytes} bytes; hash a longer one`,
    applies: (call) => call.length > bytes,
  };
}

export function openFlagsBeyond(allowed: number): Condition<NameCall> {
  return {
    name: "open-flags",
    when: `the flags hold more than an access mode and ${formatBits("O_", allowed | OPEN.RDWR).replace("O_RDWR|", "")}`,
    applies: (call) => (call.flags & ~(allowed | OPEN_MODE)) !== 0,
  };
}

/** For a call that is refused on an shm object, whatever its arguments. */
export function onShm(name: string, when: string): Condition<ObjectCall> {
  return { name, when, applies: (call) => call.kind === "shm" };
}

export const noDevShm = {
  name: "no-dev-shm",
  when: "there is no directory /dev/shm",
  fix: "use shm_open for shared memory, and TMPDIR for temporary files",
};

export const tooManyRegions: OnMap = {
  name: "region-limit",
  when: "the process has as many regions as it may have",
  applies: (call) => call.regions >= call.limits.maxRegions,
};

function lacking(resource: Resource, name: string, when: string): OnMap {
  return { name, when, applies: (call) => call.lacks(resource) };
}

export const noAddresses: OnMap = lacking("addresses", "address-room", "the address space has no room for the mapping");
export const noMemory: OnMap = lacking("memory", "memory", "too little memory is left to back the mapping");
export const poolExhausted: OnMap = lacking(
  "pool",
  "pool-room",
  "the pool has too little free memory of the kind asked for",
);
export const lockLimit: OnMap = lacking(
  "lock-limit",
  "lock-limit",
  "the mapping must be locked, and that exceeds the limit on locked memory",
);
export const lockMemory: OnMap = lacking(
  "lock-memory",
  "lock-memory",
  "the mapping must be locked, and is larger than the memory that is left",
);
