import type { MapCall } from "../rules/calls.ts";
import * as is from "../rules/conditions.ts";
import { constantsWith, MAP, NOFD } from "../rules/constants.ts";
import { defineProfile } from "../rules/derive.ts";
import { kernelLimits } from "../rules/posix.ts";
import type { Profile } from "../rules/profile.ts";
import { posix, rulesOf } from "../rules/rule.ts";

const MANUAL = "OpenDarwin mmap(2)";
const rule = rulesOf(MANUAL)<MapCall>;

export const darwin: Profile = defineProfile({
  name: "darwin",
  macros: /apple|darwin|^__MACH__$/i,
  successor: "macos",
  title: "OpenDarwin",
  manual: MANUAL,
  constants: constantsWith("MAP_ANON", "MAP_FILE", "MAP_HASSEMAPHORE"),
  traits: { objectKind: "file", unalignedOffsets: true, namesAnonymous: true },
  rules: {
    mmap: [
      posix<MapCall>("EINVAL", is.emptyLength),
      posix("EINVAL", is.notOneType),
      posix("EINVAL", is.unknownFlags),
      posix<MapCall>("EINVAL", is.unknownProtection),
      rule("EINVAL", is.unalignedFixed),
      posix(
        "EINVAL",
        is.onFile(
          "usable-offset",
          "the offset is negative, or lies inside a page while MAP_FIXED names the start of one",
          (_, call) => call.offset < 0n || (is.isFixed(call) && !is.isAligned(call, call.offset)),
        ),
      ),
      rule("ENOMEM", is.fixedTooLow),
      rule("ENOMEM", is.fixedTooHigh),
      rule("EBADF", {
        ...is.badDescriptor,
        when: "the descriptor is not open (MAP_ANON may have -1)",
        applies: (call) => call.file === undefined && !(call.flags & MAP.ANON && call.fd === NOFD),
      }),
      rule(
        "EINVAL",
        is.kindIsNot(["file", "device"], "file-or-device", "it is not a regular file or a character device"),
      ),
      posix("EOVERFLOW", is.offsetOverflow),
      rule("EACCES", is.notReadable),
      rule("EACCES", is.sharedWriteNotWritable),
      posix("ENXIO", is.outsideDevice),
      posix("EMFILE", is.tooManyRegions),
      posix("ENOMEM", is.noAddresses),
      rule("ENOMEM", is.noMemory),
      posix("EAGAIN", is.lockLimit),
    ],
  },
  behaviours: {
    "hint": "An address without MAP_FIXED is a hint. With it, the mapping replaces what was there.",
    "unaligned-offset":
      "An offset inside a page maps the whole page, and the result points at that byte. munmap, mprotect and msync accept that address, which the manual does not say.",
    "anonymous-name": "With MAP_ANON, a descriptor only names the region.",
    "flags-without-effect": "MAP_HASSEMAPHORE and MAP_FILE are accepted, and change nothing here.",
    "outlives-close": "close does not unmap.",
  },
  modelOnly: {
    ...kernelLimits("address-room", "memory", "lock-limit"),
    "mmap/within-device": "Linux does not tell a device's size, so its driver decides.",
    "anonymous-name": "The call is accepted, but Linux has nowhere to show the name.",
  },
  omitted: {
    "MAP_SWAP": "The manual only foresees it.",
    "A write-only descriptor without PROT_READ":
      "The manual refuses it only with PROT_READ. POSIX refuses it always, and so does `open-for-reading`.",
  },
});
