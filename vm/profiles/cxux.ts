import type { MapCall, ProtectCall } from "../rules/calls.ts";
import * as is from "../rules/conditions.ts";
import { MAP, PROT } from "../rules/constants.ts";
import { defineProfile } from "../rules/derive.ts";
import { CXUX_MANUAL } from "../rules/policy.ts";
import { kernelLimits, POSIX_MPROTECT } from "../rules/posix.ts";
import type { Profile } from "../rules/profile.ts";
import { type Condition, posix, rulesOf } from "../rules/rule.ts";

const rule = rulesOf(CXUX_MANUAL)<MapCall>;

const protNone: Condition<{ readonly prot: number }> = {
  name: "no-prot-none",
  when: "PROT_NONE is not supported",
  applies: (call) => call.prot === PROT.NONE,
};

export const cxux: Profile = defineProfile({
  name: "cxux",
  title: "CX/UX",
  manual: CXUX_MANUAL,
  freeze: "first-map",
  traits: { address: "ignored", protection: (prot) => prot | PROT.READ | PROT.EXEC },
  rules: {
    mmap: [
      rule("EINVAL", is.emptyLength),
      rule("EINVAL", is.unknownFlags),
      rule("ENOTSUP", {
        name: "no-private",
        when: "MAP_PRIVATE is not supported",
        applies: (call) => (call.flags & MAP.PRIVATE) !== 0,
      }),
      rule("EINVAL", { name: "shared-only", when: "MAP_SHARED is missing", applies: (call) => !is.isShared(call) }),
      rule("EINVAL", is.unknownProtection),
      rule("ENOTSUP", protNone),
      rule("EINVAL", { name: "zero-offset", when: "the offset is not 0", applies: (call) => call.offset !== 0n }),
      rule("EINVAL", {
        name: "segment-aligned",
        when: "MAP_FIXED names an address that is not a multiple of SHMLBA",
        applies: (call) => is.isFixed(call) && call.addr % call.limits.segmentSize !== 0n,
      }),
      rule("EINVAL", { ...is.fixedTooLow, when: "MAP_FIXED names an address below the process's data region" }),
      rule("ENOMEM", is.fixedTooHigh),
      rule("EINVAL", {
        name: "no-overlay",
        when: "MAP_FIXED names a range that already holds a mapping",
        applies: (call) => is.isFixed(call) && call.target().occupied,
      }),
      rule("EBADF", is.badDescriptor),
      rule("ENODEV", is.kindIsNot(["shm"], "shm-only", "the descriptor did not come from shm_open")),
      rule("EACCES", is.notReadable),
      rule("EACCES", is.sharedWriteNotWritable),
      rule(
        "ENXIO",
        is.onFile("whole-object", "the length is not the object's size", (file, call) => call.length !== file.size),
      ),
      posix("EMFILE", is.tooManyRegions),
      rule("ENOMEM", is.noAddresses),
      rule("ENOMEM", is.lockMemory),
      rule("EAGAIN", is.lockLimit),
    ],
    mprotect: [posix<ProtectCall>("ENOTSUP", protNone), ...POSIX_MPROTECT],
  },
  behaviours: {
    "size-freezes": "An object's size is fixed once any process has mapped it (`freeze=first-map`).",
    "only-write-matters":
      "Only PROT_WRITE matters. Every mapping can be read, and executed unless it is on a `noexec` mount.",
    "hint-ignored": "Without MAP_FIXED the address is ignored.",
    "whole-pages": "A length need not be aligned: the last page is mapped whole.",
  },
  modelOnly: {
    ...kernelLimits("address-room", "lock-memory", "lock-limit"),
  },
  omitted: {
    "ENXIO for an address, length and offset that do not suit the object":
      "The manual gives no case that `zero-offset`, `segment-aligned` and `whole-object` do not already refuse.",
    "The library's path, and the warning that the interface follows a draft": "They say nothing of behaviour.",
  },
});
