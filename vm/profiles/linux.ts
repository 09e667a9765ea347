import type { MapCall, ProtectCall, RemapCall, SyncCall, UnmapCall } from "../rules/calls.ts";
import * as is from "../rules/conditions.ts";
import { constantsWith, MAP, MAP_TYPE, PROT } from "../rules/constants.ts";
import { defineProfile } from "../rules/derive.ts";
import { typedMemory } from "../rules/policy.ts";
import * as other from "../rules/posix.ts";
import { KERNEL_LIMIT, kernelLimits } from "../rules/posix.ts";
import type { Profile } from "../rules/profile.ts";
import { rulesOf } from "../rules/rule.ts";

const MANUAL = "Linux 6 (mm/mmap.c and its neighbours)";
const kernel = rulesOf(MANUAL);
const rule = kernel<MapCall>;

const EXTENSIONS =
  "ANON ANONYMOUS DENYWRITE EXECUTABLE FILE FIXED_NOREPLACE GROWSDOWN LOCKED NONBLOCK NORESERVE POPULATE SHARED_VALIDATE STACK";

/** What MAP_SHARED_VALIDATE lets through: the flags older than it, with MAP_32BIT and the huge-page bits. */
const LEGACY_FLAGS = 0x7c07f9f3;

const isExact = (call: MapCall) => (call.flags & (MAP.FIXED | MAP.FIXED_NOREPLACE)) !== 0;
const typeOf = (call: MapCall) => call.flags & MAP_TYPE;
const isSharedType = (call: MapCall) => typeOf(call) === MAP.SHARED || typeOf(call) === MAP.SHARED_VALIDATE;

/** The rules stand in the kernel's order, which is not always arguments first. */
export const linux: Profile = defineProfile({
  name: "linux",
  macros: /linux|glibc/i,
  title: "Linux",
  manual: MANUAL,
  constants: constantsWith("PROT_SEM", ...EXTENSIONS.split(" ").map((name) => `MAP_${name}`)),
  limits: { addressLimit: (1n << 47n) - 4096n, maxRegions: 65530 },
  traits: {
    protection: (prot) => prot === PROT.NONE || prot === PROT.EXEC ? prot : prot | PROT.READ,
    lazyFlag: MAP.NORESERVE,
    lockFlag: MAP.LOCKED,
    protectsUpToError: true,
  },
  rules: {
    mmap: [
      rule("EINVAL", {
        name: "aligned-offset",
        when: "the offset is not a multiple of the page size",
        applies: (call) => !is.isAligned(call, call.offset),
      }),
      rule("EBADF", is.badDescriptor),
      rule("EINVAL", { name: "positive-length", when: "the length is zero", applies: (call) => call.length === 0n }),
      rule("ENOMEM", {
        ...is.tooManyRegions,
        when: "the process has more regions than it may have",
        applies: (call) => call.regions > call.limits.maxRegions,
      }),
      rule("ENOMEM", {
        name: "address-range",
        when: "the length, or the exact range, is too large for the address space",
        applies: (call) =>
          call.length < 0n ||
          (isExact(call) ? call.addr : 0n) + is.roundUp(call, call.length) > call.limits.addressLimit,
      }),
      rule("EINVAL", { ...is.unalignedFixed, applies: (call) => isExact(call) && !is.isAligned(call, call.addr) }),
      rule("ENOMEM", is.noAddresses),
      rule("EPERM", { ...is.fixedTooLow, applies: (call) => isExact(call) && call.addr < call.limits.lowestAddress }),
      rule("EEXIST", {
        name: "no-replace",
        when: "MAP_FIXED_NOREPLACE names a range that already holds a mapping",
        applies: (call) => (call.flags & MAP.FIXED_NOREPLACE) !== 0 && call.target().occupied,
      }),
      rule("EAGAIN", is.lockLimit),
      rule("EOVERFLOW", is.offsetOverflow),
      rule("EINVAL", {
        name: "one-type",
        when: "the type is not MAP_SHARED, MAP_PRIVATE or, for a file, MAP_SHARED_VALIDATE",
        applies: (call, profile) =>
          is.notOneType.applies(call, profile) && !(typeOf(call) === MAP.SHARED_VALIDATE && !(call.flags & MAP.ANON)),
      }),
      rule("ENOTSUP", {
        name: "validated-flags",
        when: "MAP_SHARED_VALIDATE comes with a flag that the file does not support",
        applies: (call) => typeOf(call) === MAP.SHARED_VALIDATE && (call.flags & ~LEGACY_FLAGS) !== 0,
      }),
      rule("EACCES", is.sharedWriteNotWritable),
      rule(
        "EACCES",
        is.onFile(
          "append-only",
          "a shared mapping is of an append-only file that is open for writing",
          (file, call) => isSharedType(call) && file.writable && file.attributes.appendOnly === true,
        ),
      ),
      rule("EACCES", is.notReadable),
      rule(
        "ENODEV",
        is.kindIsNot(["shm", "file", "device", "typed"], "mappable", "its filesystem or driver cannot map"),
      ),
      rule("EINVAL", {
        name: "growsdown",
        when: "MAP_GROWSDOWN is given for a file or a shared mapping",
        applies: (call) => (call.flags & MAP.GROWSDOWN) !== 0 && (isSharedType(call) || !(call.flags & MAP.ANON)),
      }),
      typedMemory("ENXIO", is.outsideDevice),
      typedMemory("ENOMEM", is.poolExhausted),
      rule("ENOMEM", is.noMemory),
    ],
    mprotect: [
      kernel<ProtectCall>("EINVAL", is.unalignedAddress),
      kernel<ProtectCall>("EINVAL", {
        ...is.unknownProtection,
        applies: (call, profile) => call.length !== 0n && is.unknownProtection.applies(call, profile),
      }),
      kernel("ENOMEM", other.protectsHole),
      kernel("EACCES", other.protectsReadOnly),
    ],
    munmap: [
      kernel<UnmapCall>("EINVAL", is.unalignedAddress),
      kernel<UnmapCall>("EINVAL", is.emptyLength),
      kernel("EINVAL", other.unmapsOutside),
      kernel<UnmapCall>("ENOMEM", {
        name: "region-limit",
        when: "it would split a region in a process that has as many as it may have",
        applies: (call) => call.splits && call.regions >= call.limits.maxRegions,
      }),
    ],
    msync: [
      kernel("EINVAL", other.badSyncFlags),
      kernel<SyncCall>("EINVAL", is.unalignedAddress),
      kernel("EBUSY", other.invalidatesLocked),
      kernel("ENOMEM", other.syncsHole),
    ],
    mremap: [
      rulesOf("mmapfs")<RemapCall>("EINVAL", {
        name: "pool-mapping",
        when: "a mapping of a pool cannot grow or be duplicated",
        applies: (call) => call.kind === "typed" && call.grows,
      }),
    ],
  },
  behaviours: {
    "write-implies-read": "A writable mapping can be read, as on x86-64.",
    "unknown-bits-ignored": "mmap ignores flags and protection bits that it does not know.",
    "private-follows-file":
      "A private mapping sees changes to the file until it writes to that page. Truncation drops its copies.",
    "partial-mprotect": "An mprotect that meets a hole or a refusal keeps the changes that it made below it.",
    "map-locked": "MAP_LOCKED locks the mapping.",
  },
  modelOnly: {
    ...kernelLimits("address-room", "memory", "lock-limit"),
    "munmap/region-limit": KERNEL_LIMIT,
  },
  omitted: {
    "Merging of neighbouring regions": "It shows only in the count of regions, which the model so reaches sooner.",
    "Huge pages, MAP_32BIT, MAP_SYNC, MAP_DROPPABLE and protection keys":
      "They depend on the hardware or the filesystem.",
  },
});
