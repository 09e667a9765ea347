import type { MapCall } from "../rules/calls.ts";
import * as is from "../rules/conditions.ts";
import { constantsWith, MAP, MAP_TYPE, NOFD } from "../rules/constants.ts";
import { defineProfile } from "../rules/derive.ts";
import { kernelLimits } from "../rules/posix.ts";
import type { Profile } from "../rules/profile.ts";
import { posix, rulesOf } from "../rules/rule.ts";

const MANUAL = "QNX Neutrino 6.4.1 mmap()";
const rule = rulesOf(MANUAL)<MapCall>;

const EXTENSIONS =
  "ANON BELOW BELOW16M ELF FILE LAZY NOINIT NORESERVE NOSYNCFILE NOX64K PHYS PRIVATEANON RENAME STACK SYSRAM";

export const qnx: Profile = defineProfile({
  name: "qnx",
  macros: /qnx/i,
  successor: "qnx8",
  title: "QNX Neutrino",
  manual: MANUAL,
  constants: constantsWith("PROT_NOCACHE", ...EXTENSIONS.split(" ").map((name) => `MAP_${name}`)),
  traits: { privateCopy: "at-map", lazyFlag: MAP.LAZY, inertFlags: MAP.NORESERVE },
  rules: {
    mmap: [
      rule("EINVAL", is.emptyLength),
      rule("EINVAL", {
        ...is.notOneType,
        // The manual's own example of a DMA buffer gives MAP_PHYS no type.
        when: `${is.notOneType.when} (MAP_PHYS may have neither)`,
        applies: (call, profile) =>
          (call.flags & (MAP_TYPE | MAP.PHYS)) !== MAP.PHYS && is.notOneType.applies(call, profile),
      }),
      rule("EINVAL", {
        name: "no-sysram",
        when: "MAP_SYSRAM is for output only",
        applies: (call) => (call.flags & MAP.SYSRAM) !== 0,
      }),
      posix("EINVAL", is.unknownFlags),
      posix<MapCall>("EINVAL", is.unknownProtection),
      posix("EINVAL", is.unalignedOffset),
      rule("EINVAL", is.unalignedFixed),
      rule("EINVAL", is.fixedTooLow),
      rule("ENOMEM", is.fixedTooHigh),
      rule("EBADF", {
        name: "nofd",
        when: "MAP_ANON or MAP_PHYS is given a descriptor other than NOFD",
        applies: (call) => (call.flags & (MAP.ANON | MAP.PHYS)) !== 0 && call.fd !== NOFD,
      }),
      rule("EBADF", is.badDescriptor),
      rule(
        "ENODEV",
        is.kindIsNot(["shm", "file", "typed", "device"], "mappable", "mapping means nothing for this object"),
      ),
      rule("EOVERFLOW", is.offsetOverflow),
      rule("EACCES", is.notReadable),
      rule("EACCES", is.sharedWriteNotWritable),
      rule("EBUSY", is.onFile("not-busy", "the resource is busy", (file) => file.attributes.busy === true)),
      rule(
        "ENXIO",
        is.onFile(
          "reachable",
          "the process cannot reach this typed memory",
          (file) => file.attributes.unreachable === true,
        ),
      ),
      rule("ENXIO", is.pastLastPage),
      rule("ENXIO", {
        name: "physical-address",
        when: "MAP_PHYS without MAP_ANON names addresses where there is no memory",
        applies: (call) =>
          (call.flags & (MAP.PHYS | MAP.ANON)) === MAP.PHYS && (call.offset < 0n || call.lacks("pool")),
      }),
      rule("EMFILE", is.tooManyRegions),
      rule("EMFILE", {
        name: "resource-limit",
        when: "the mapping would exceed RLIMIT_AS or RLIMIT_DATA",
        applies: (call) => call.lacks("rlimit"),
      }),
      posix("ENOMEM", is.noAddresses),
      rule("ENOMEM", is.poolExhausted),
      rule("ENOMEM", is.noMemory),
      rule("ENOMEM", is.lockMemory),
      rule("EAGAIN", is.lockLimit),
    ],
  },
  behaviours: {
    "anonymous": "MAP_ANON gives zeroes, which a forked child shares if the type is MAP_SHARED.",
    "private-copied-at-map": "A private mapping copies the object when it is made, and sees no later change.",
    "lazy":
      "MAP_LAZY puts off taking memory and copying until a page is used. With none left then, the access is SIGBUS.",
    "hint-never-overlays":
      "An address without MAP_FIXED never replaces a mapping. With it, the range is unmapped first.",
    "below": "MAP_BELOW places the mapping below the address, if there is room.",
    "physical":
      "MAP_PHYS maps the physical address in the offset. With MAP_ANON it allocates contiguous memory instead.",
    "below16m": "MAP_BELOW16M keeps such an allocation below 16 MiB.",
    "nox64k": "MAP_NOX64K keeps it within one 64 KiB block, or starts it on one if it is larger.",
    "noinit": "MAP_NOINIT skips the zeroing of pages that were freed with UNMAP_INIT_OPTIONAL, and of no others.",
    "nosyncfile": "Writes through MAP_NOSYNCFILE reach other such mappings of a file, but not the file.",
    "flags-without-effect":
      "MAP_FILE, MAP_RENAME, MAP_NORESERVE, MAP_STACK, MAP_ELF and PROT_NOCACHE change nothing here.",
    "typed-memory":
      "A typed-memory descriptor allocates, in fragments or in one run, or maps by offset. Ports share storage.",
  },
  modelOnly: {
    ...kernelLimits("address-room", "memory", "lock-memory", "lock-limit"),
    "mmap/not-busy": "Only a QNX resource manager can say so.",
    "lazy": "The copy is put off, but this kernel calls its OOM killer when memory runs out.",
    "noinit": "Pages are always zeroed, as the manual allows.",
    "nosyncfile": "Writes stay out of the file, but do not reach other mappings either.",
  },
  omitted: {
    "ENXIO for MAP_FIXED arguments that do not suit the object": "The manual gives no case beyond `within-object`.",
    "What PROT_NOCACHE does to the cache": "The model has no cache. The bit is accepted.",
    "devctl and O_SYNC": "They belong to other calls.",
    "Safety in signal handlers and threads": "The model runs one call at a time.",
  },
});
