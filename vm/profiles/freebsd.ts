import type { MapCall, NameCall, OtherCall, ProtectCall, SyncCall, UnmapCall } from "../rules/calls.ts";
import * as is from "../rules/conditions.ts";
import { constantsWith, MAP, MAP_TYPE, MS, NOFD, OPEN, OPEN_MODE, PROT } from "../rules/constants.ts";
import { defineProfile } from "../rules/derive.ts";
import { typedMemory } from "../rules/policy.ts";
import * as other from "../rules/posix.ts";
import type { Profile } from "../rules/profile.ts";
import { otherRulesOf, posix, rulesOf } from "../rules/rule.ts";

const MANUAL = "FreeBSD 12.2 mmap(2)";
const rule = rulesOf(MANUAL)<MapCall>;
const source = rulesOf("FreeBSD sys/vm/vm_mmap.c");
const OBJECTS = "FreeBSD 13 sys/kern/uipc_shm.c";
const shm = rulesOf(OBJECTS)<NameCall>;
const sem = rulesOf("FreeBSD lib/libc/gen/sem_new.c")<NameCall>;

const EXTENSIONS = "32BIT ANON ANONYMOUS FILE HASSEMAPHORE STACK";
const READ_WRITE = PROT.READ | PROT.WRITE;

const noSlash = {
  name: "leading-slash",
  when: "the name does not start with a slash",
  fix: 'start the name with a slash, as in "/name"',
  applies: (call: NameCall) => !call.isAnonymous && !call.startsWithSlash,
};
const names = [shm("ENAMETOOLONG", is.nameLongerThan(1023)), shm("EINVAL", noSlash)];

const pastEnd = {
  fix: "give the object its size with ftruncate first",
  applies: (call: OtherCall) => call.amount > call.size,
};

export const freebsd: Profile = defineProfile({
  name: "freebsd",
  title: "FreeBSD",
  manual: MANUAL,
  scope: "all",
  constants: constantsWith(...EXTENSIONS.split(" ").map((name) => `MAP_${name}`)),
  macros: /freebsd|(^|_)BSD($|_)/i,
  traits: {
    ignoredFlags: MAP.NORESERVE,
    unalignedOffsets: true,
    nestedNames: true,
    protection: (prot) => prot === PROT.NONE ? prot : prot | PROT.READ,
  },
  rules: {
    mmap: [
      rule("EINVAL", is.unknownProtection),
      rule("EINVAL", is.emptyLength),
      rule("EINVAL", {
        name: "anonymous-descriptor",
        when: "MAP_ANON is given a descriptor other than -1, or an offset other than 0",
        applies: (call) => (call.flags & MAP.ANON) !== 0 && (call.fd !== NOFD || call.offset !== 0n),
      }),
      source<MapCall>("EINVAL", {
        name: "stack",
        when: "MAP_STACK is given a descriptor, or lacks PROT_READ or PROT_WRITE",
        fix: "map a stack readable and writable and protect its guard afterwards, or leave MAP_STACK out",
        applies: (call) =>
          (call.flags & MAP.STACK) !== 0 && (call.fd !== NOFD || (call.prot & READ_WRITE) !== READ_WRITE),
      }),
      rule("EINVAL", is.unknownFlags),
      rule("EINVAL", {
        ...is.notOneType,
        when: `${is.notOneType.when} (MAP_ANON may have neither)`,
        applies: (call, profile) =>
          (call.flags & (MAP_TYPE | MAP.ANON)) !== MAP.ANON && is.notOneType.applies(call, profile),
      }),
      source<MapCall>("EINVAL", {
        ...is.unalignedFixed,
        when: "MAP_FIXED names an address that lies elsewhere in its page than the offset does",
        applies: (call) => is.isFixed(call) && !is.isAligned(call, call.addr - call.offset),
      }),
      rule("EINVAL", is.fixedTooLow),
      rule("EINVAL", is.fixedTooHigh),
      rule("EBADF", is.badDescriptor),
      rule(
        "ENODEV",
        is.kindIsNot(["shm", "file", "device", "typed"], "mappable", "it is not a file, an shm object or a device"),
      ),
      rule("EACCES", is.notReadable),
      rule("EACCES", is.sharedWriteNotWritable),
      rule("EINVAL", { ...is.offsetOverflow, when: `the offset is negative, or ${is.offsetOverflow.when}` }),
      typedMemory("ENXIO", is.outsideDevice),
      typedMemory("ENOMEM", is.poolExhausted),
      rule("ENOMEM", is.noAddresses),
      rule("ENOMEM", is.noMemory),
    ],
    mprotect: [
      source<ProtectCall>("EINVAL", is.unknownProtection),
      posix("ENOMEM", other.protectsHole),
      source("EACCES", other.protectsReadOnly),
    ],
    munmap: [source<UnmapCall>("EINVAL", is.emptyLength), source("EINVAL", other.unmapsOutside)],
    msync: [
      posix("EINVAL", other.badSyncFlags),
      source<SyncCall>("EINVAL", {
        name: "async-invalidate",
        when: "the flags hold both MS_ASYNC and MS_INVALIDATE",
        fix: "use MS_SYNC|MS_INVALIDATE",
        applies: ({ flags }) => (flags & MS.ASYNC) !== 0 && (flags & MS.INVALIDATE) !== 0,
      }),
      source("EBUSY", other.invalidatesLocked),
      source("ENOMEM", other.syncsHole),
    ],
    shm_open: [
      shm("EINVAL", {
        name: "access-mode",
        when: "the access mode is not O_RDWR or, for a name, O_RDONLY",
        fix: "open it with O_RDWR",
        applies: (call) =>
          (call.flags & OPEN_MODE) !== OPEN.RDWR && (call.isAnonymous || (call.flags & OPEN_MODE) !== OPEN.RDONLY),
      }),
      shm("EINVAL", is.openFlagsBeyond(OPEN.CREAT | OPEN.EXCL | OPEN.TRUNC | OPEN.CLOEXEC)),
      ...names,
    ],
    shm_unlink: names,
    sem_open: [
      sem("EINVAL", {
        name: "open-flags",
        when: "the flags hold more than O_CREAT and O_EXCL",
        fix: "pass only O_CREAT and O_EXCL; a semaphore has no access mode",
        applies: (call) => (call.flags & ~(OPEN.CREAT | OPEN.EXCL)) !== 0,
      }),
      sem("EINVAL", noSlash),
    ],
  },
  otherRules: [
    otherRulesOf("FreeBSD hier(7)")("path", "ENOENT", is.noDevShm),
    otherRulesOf(OBJECTS)("write pwrite", "a short count", {
      ...pastEnd,
      name: "no-growth",
      when: "a write does not make an shm object grow",
    }),
    otherRulesOf(OBJECTS)("lseek", "EINVAL", {
      ...pastEnd,
      name: "seek-past-end",
      when: "the position is past the end of an shm object",
    }),
  ],
  behaviours: {
    "unaligned-offset":
      "An offset inside a page maps the whole page, and the result points at that byte. munmap, mprotect and msync take any address.",
    "shm-anon": "shm_open of SHM_ANON makes an object without a name.",
  },
  modelOnly: other.kernelLimits("address-room", "memory"),
  omitted: {
    "MAP_ALIGNED, MAP_EXCL, MAP_GUARD, MAP_NOCORE, MAP_NOSYNC, MAP_PREFAULT_READ and PROT_MAX":
      "A program that is compiled here cannot name them.",
    "MAP_STACK without MAP_ANON": "It is anonymous there. Here it needs both flags.",
    "Names of more than 255 bytes": "They are legal there, and no Linux filesystem can hold them.",
    "ftruncate, posix_fallocate and read on an object": "The sources that are cited show no refusal that Linux lacks.",
  },
});
