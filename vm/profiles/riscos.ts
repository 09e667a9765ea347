import type { MapCall, RangeCall, Target, UnmapCall } from "../rules/calls.ts";
import * as is from "../rules/conditions.ts";
import { MAP, PROT } from "../rules/constants.ts";
import { defineProfile } from "../rules/derive.ts";
import type { Profile } from "../rules/profile.ts";
import { type Condition, posix, rulesOf } from "../rules/rule.ts";

const MANUAL = "RISC/os mmap(2)";
const rule = rulesOf(MANUAL)<MapCall>;
const unmapRule = rulesOf(MANUAL)<UnmapCall>;

const partialPages: Condition<RangeCall> = {
  name: "whole-pages",
  when: "the length is negative or not a multiple of the page size",
  applies: (call) => call.length < 0n || !is.isAligned(call, call.length),
};

const outsideData: Condition<{ target(): Target }> = {
  name: "data-space",
  when: "the range is not all in the process's data space",
  applies: (call) => !call.target().dataSpace,
};

export const riscos: Profile = defineProfile({
  name: "riscos",
  title: "RISC/os",
  manual: MANUAL,
  traits: { poolKind: "device", address: "exact", offsetFromPosition: true, overlaysData: true, alignsMalloc: true },
  rules: {
    mmap: [
      rule("EINVAL", is.unalignedAddress),
      rule("EINVAL", partialPages),
      posix<MapCall>("EINVAL", is.emptyLength),
      rule("EINVAL", {
        name: "shared-only",
        when: "the sharing mode is not MAP_SHARED",
        applies: (call) => call.flags !== MAP.SHARED,
      }),
      posix<MapCall>("EINVAL", is.unknownProtection),
      rule(
        "EINVAL",
        is.onFile(
          "aligned-offset",
          "the descriptor's position plus the offset is not a multiple of the page size",
          (file, call) => !is.isAligned(call, file.position + call.offset),
        ),
      ),
      rule("EINVAL", is.badDescriptor),
      rule("EINVAL", is.kindIsNot(["device"], "device-only", "it is not a character device that supports mapping")),
      rule("EINVAL", outsideData),
      rule(
        "EINVAL",
        is.onFile(
          "open-mode",
          "the protection asks for an access that the descriptor is not open for",
          (file, call) => ((call.prot & PROT.READ) !== 0 && !file.readable) || (is.wantsWrite(call) && !file.writable),
        ),
      ),
      rule("EINVAL", {
        name: "one-device",
        when: "another device that the process has mapped is still open",
        applies: (call) => call.otherDevice,
      }),
      rule("EINVAL", {
        name: "unshared-pages",
        when: "a page of the range is shared with another process",
        applies: (call) => call.target().shared,
      }),
      posix(
        "ENXIO",
        is.onFile(
          "within-device",
          "the range lies outside the device",
          (file, call) =>
            file.position + call.offset < 0n || file.position + call.offset + call.length > is.roundUp(call, file.size),
        ),
      ),
      posix("ENOMEM", is.poolExhausted),
    ],
    munmap: [
      unmapRule("EINVAL", is.unalignedAddress),
      unmapRule("EINVAL", partialPages),
      unmapRule("EINVAL", outsideData),
    ],
  },
  behaviours: {
    "returns-zero": "The mapping goes at the caller's address, over its data, and mmap returns 0.",
    "offset-from-position": "The offset counts from the descriptor's position.",
    "close-unmaps": "Closing the descriptor unmaps its pages, and lets another device be mapped.",
    "unmapped-is-zero": "Unmapped pages become private zeroes.",
    "write-only": "A device that is open only for writing can be mapped with PROT_WRITE alone.",
  },
  modelOnly: {
    "write-only": "Linux can read every page that it can write, so `open-mode` refuses the call with EINVAL.",
  },
  omitted: {
    "Registers that need supervisor mode": "The model's devices are memory.",
    "The alignment of malloc's buffers":
      "The model has no malloc: a process starts with 256 MiB of data at 0x10000000. Under `run`, malloc aligns them.",
  },
});
