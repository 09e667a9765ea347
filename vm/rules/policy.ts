/** The rules that options switch on, and those of typed memory. They hold under every profile. */
import type { FileFacts, MapCall, ProtectCall, RemapCall, ResizeCall, Rights, TypedOpenCall } from "./calls.ts";
import { isShared, onFile, wantsWrite } from "./conditions.ts";
import { TYPED } from "./constants.ts";
import type { Reason } from "./errors.ts";
import type { Rule } from "./profile.ts";
import { rulesOf } from "./rule.ts";

export const CXUX_MANUAL = "CX/UX 6.20 mmap(3P4)";
export const IBMI_MANUAL = "IBM i mmap()";
const own = rulesOf("mmapfs");
export const typedMemory: ReturnType<typeof rulesOf> = rulesOf("POSIX.1 typed memory");

/** Whether QSHRMEMCTL keeps a mapping with these rights from ever being writable. */
export function barsWriting(rights: Rights): boolean {
  return rights.sharesFile && rights.qshrmemctl === 0;
}

/** Whether a mapping up to `end` counts on a growth that was refused, and so would end in SIGBUS. */
export function countsOnRefusal(file: Pick<FileFacts, "size" | "refusedSize">, end: bigint, pageSize: bigint): boolean {
  return (file.refusedSize ?? 0n) > file.size && end > ((file.size + pageSize - 1n) & -pageSize);
}

const REFUSED_GROWTH = {
  name: "refused-growth",
  when: "it reaches past the end of an object that was refused more room",
};

export const REMAP_POLICY: readonly Rule<RemapCall>[] = [
  own("ENOMEM", { ...REFUSED_GROWTH, applies: (call) => call.countsOnRefusal === true }),
];

export const MAP_POLICY: readonly Rule<MapCall>[] = [
  rulesOf(IBMI_MANUAL)(
    "EACCES",
    onFile(
      "qshrmemctl",
      "a shared mapping may not be writable while QSHRMEMCTL is 0",
      (file, call) =>
        wantsWrite(call) &&
        barsWriting({ sharesFile: isShared(call), writable: file.writable, qshrmemctl: call.qshrmemctl }),
    ),
  ),
  own(
    "ENOMEM",
    onFile(
      REFUSED_GROWTH.name,
      REFUSED_GROWTH.when,
      (file, call) => countsOnRefusal(file, call.offset + call.length, call.pageSize),
    ),
  ),
];

export const PROTECT_POLICY: readonly Rule<ProtectCall>[] = [
  rulesOf(IBMI_MANUAL)("EACCES", {
    name: "qshrmemctl",
    when: "it asks for PROT_WRITE on a shared mapping that was made while QSHRMEMCTL was 0",
    applies: (call) => wantsWrite(call) && call.rights !== undefined && barsWriting(call.rights),
  }),
];

export const RESIZE_POLICY: readonly Rule<ResizeCall>[] = [
  own("EPERM", {
    name: "pool-size",
    when: "a pool's size never changes",
    applies: (call) => call.kind === "typed" && call.to !== call.from,
  }),
  rulesOf(CXUX_MANUAL)("EPERM", {
    name: "freeze=first-map",
    when: "it has been mapped",
    applies: (call) => call.freeze === "first-map" && call.to !== call.from && call.mapped(),
  }),
  own("EPERM", {
    name: "freeze=grow-only",
    when: "it has been mapped, and may only grow",
    applies: (call) => call.freeze === "grow-only" && call.to < call.from && call.mapped(),
  }),
];

export const TYPED_OPEN_POLICY: readonly Rule<TypedOpenCall>[] = [
  typedMemory("EINVAL", {
    name: "one-tflag",
    when: "tflag is not 0 or exactly one of the POSIX_TYPED_MEM_* flags",
    applies: ({ tflag }) => tflag !== 0 && !(Object.values(TYPED) as number[]).includes(tflag),
  }),
  typedMemory("EPERM", {
    name: "allocatable-privilege",
    when: "POSIX_TYPED_MEM_MAP_ALLOCATABLE needs privilege",
    applies: (call) => call.tflag === TYPED.MAP_ALLOCATABLE && !call.privileged,
  }),
];

export const NO_SPACE: Reason = {
  name: "size",
  errno: "ENOSPC",
  manual: "mmapfs",
  when: "the mount's capacity cannot cover it",
};

/** Capacity is counted in whole pages. A change that needs no more of them is never refused. */
export function exceedsCapacity(pages: { held: number; wanted: number; used: number; capacity: number }): boolean {
  return pages.wanted > pages.held && pages.used - pages.held + pages.wanted > pages.capacity;
}
