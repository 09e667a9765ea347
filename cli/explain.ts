import * as read from "../fs/options/values.ts";
import { parseSize } from "../shm/protocol/units.ts";
import { SystemError } from "../sys/base/errno.ts";
import { Vm } from "../vm/model/vm.ts";
import { PROFILES } from "../vm/profiles/all.ts";
import { type Family, parseBits } from "../vm/rules/bits.ts";
import { Refusal } from "../vm/rules/errors.ts";
import type { Profile } from "../vm/rules/profile.ts";
import { Arguments } from "./support/arguments.ts";
import { print, table, toJson } from "./support/output.ts";

export const help = `Usage: mmapfs explain [mmap|mprotect|munmap|msync|ftruncate|shm_open] [FLAGS]

Checks one call against every system, and prints each answer with its reason. mprotect, munmap, msync and ftruncate
are made after the whole object has been mapped for reading.

  --size 8K            the object's size
  --kind KIND          shm, file, device, typed, anonymous or other (default: what each system would use for shared memory)
  --open rw            the descriptor's mode: r, w or rw
  --length N           the call's length, or ftruncate's new size (default: the object's size)
  --offset 0           mmap's offset; for the calls on a mapping, from the start of the mapping
  --addr 0             mmap's address
  --prot read,write    such as PROT_READ|PROT_WRITE, or none
  --flags shared       such as MAP_PRIVATE|MAP_FIXED; for msync MS_SYNC, and for shm_open O_RDWR|O_CREAT
  --name /object       shm_open's name, or SHM_ANON; an object of --size has it, unless that is 0
  --fd N               a descriptor other than the object's (default with MAP_ANON or MAP_PHYS: -1)
  --qshrmemctl 1       IBM i's system value
  --profile NAME       only this system (repeatable)
  --json               [{system, ok, result, errno, rule, manual, reason}]

Example: mmapfs explain --size 8K --length 4K --flags private`;

const VALUED = [
  "--size",
  "--kind",
  "--open",
  "--length",
  "--offset",
  "--addr",
  "--prot",
  "--flags",
  "--name",
  "--fd",
  "--qshrmemctl",
  "--profile",
];
/** In the model's data space, where RISC/os needs a mapping to go. */
const DATA_ADDRESS = 0x10000000n;
const PAGE = 4096;
/** The calls whose flags are not mmap's, with their defaults. */
const OWN_FLAGS: Partial<Record<string, readonly [Family, string]>> = {
  msync: ["MS_", "sync"],
  shm_open: ["O_", "rdwr|creat"],
};

function integer(text: string): bigint {
  const [, sign, digits] = /^(-?)(.*)$/s.exec(text)!;
  const value = /^(0x[\da-f]+|\d+)$/i.test(digits!) ? BigInt(digits!) : parseSize(digits!);
  if (value === undefined) throw read.invalid("that is not a number; write it like 4096, 4K or 0x1000");
  return sign ? -BigInt(value) : BigInt(value);
}

function readCall(args: Arguments) {
  function value<T>(flag: string, parse: (text: string) => T, fallback: T): T {
    const text = flag === "call" ? args.operands[0] : args.value(flag);
    try {
      return text === undefined ? fallback : parse(text);
    } catch (error) {
      if (!(error instanceof SystemError || error instanceof RangeError)) throw error;
      throw args.mistake(`Cannot use ${flag} ${text}: ${error.message.replace(/^Cannot read ".*": /, "")}`);
    }
  }
  const size = value("--size", (text) => BigInt(parseSize(text) ?? read.size(text)), 8192n);
  const name = value("call", read.choice("mmap", "mprotect", "munmap", "msync", "ftruncate", "shm-open"), "mmap")
    .replace("-", "_");
  const kind = value("--kind", read.choice("shm", "file", "device", "typed", "anonymous", "other"), undefined);
  const [family, usual] = OWN_FLAGS[name] ?? ["MAP_", "shared"];
  const ownFlags = value("--flags", (text) => {
    parseBits(family, text);
    return text;
  }, usual);
  const flags = (family === "MAP_" ? ownFlags : "shared") + (kind === "anonymous" ? "|anon" : "");
  return {
    name,
    size,
    kind,
    ownFlags,
    objectName: args.value("--name") ?? "/object",
    access: value("--open", read.choice("r", "w", "rw"), "rw"),
    length: value("--length", integer, size),
    offset: value("--offset", integer, 0n),
    addr: value("--addr", integer, undefined),
    prot: value("--prot", (text) => {
      parseBits("PROT_", text);
      return text;
    }, "read,write"),
    flags,
    fd: value("--fd", (text) => Number(integer(text)), /anon|phys/i.test(flags) ? -1 : undefined),
    qshrmemctl: value("--qshrmemctl", read.zeroOrOne, 1),
  };
}

/** Gives what the call returns, or throws its refusal. */
function perform(
  profile: Profile,
  { name, size, kind, access, qshrmemctl, ownFlags, objectName, ...call }: ReturnType<typeof readCall>,
): string {
  const page = profile.traits.pageSize ?? PAGE;
  const pools = kind === "typed" ? [{ name: "object", size: Math.max(1, Math.ceil(Number(size) / page)) * page }] : [];
  const vm = new Vm({ profile, qshrmemctl, pools });
  const process = vm.spawn();
  if (name === "shm_open") {
    if (size > 0n) vm.create(objectName, { size });
    return String(process.shmOpen(objectName === "SHM_ANON" ? null : objectName, ownFlags));
  }
  const { overlaysData } = profile.traits;
  vm.create("object", { size, kind: kind ?? (overlaysData && name !== "mmap" ? "device" : undefined) });
  const own = kind === "typed" ? process.openTyped("object", { access }) : process.open("object", { access });
  const [fd, addr] = [call.fd ?? own, call.addr ?? (overlaysData ? DATA_ADDRESS : 0n)];
  if (name === "mmap") return `0x${process.mmap({ ...call, fd, addr }).toString(16)}`;
  const start = (process.mmap({ addr, length: size, prot: "read", flags: call.flags, fd }) || addr) + call.offset;
  if (name === "mprotect") process.mprotect(start, call.length, call.prot);
  else if (name === "munmap") process.munmap(start, call.length);
  else if (name === "msync") process.msync(start, call.length, ownFlags);
  else process.ftruncate(own, call.length);
  return "0";
}

function answerOf(profile: Profile, call: ReturnType<typeof readCall>) {
  const system = profile.name;
  try {
    return {
      system,
      ok: true,
      result: perform(profile, call),
      errno: null,
      rule: null,
      manual: profile.manual,
      reason: "no rule refuses it",
    };
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const stage = call.name !== "mmap" && error.message.startsWith("Cannot map") ? "the mmap before it fails: " : "";
    return {
      system,
      ok: false,
      result: null,
      errno: error.code,
      rule: error.rule,
      manual: error.manual,
      reason: stage + error.reason,
    };
  }
}

export function run(given: string[]): number {
  const args = new Arguments("explain", given, { switches: ["--json"], valued: VALUED }).limit(1);
  const call = readCall(args);
  const named = args.flags.filter(([flag]) => flag === "--profile").map(([, name]) => PROFILES[read.profile(name)]);
  const answers = (named.length > 0 ? named : Object.values(PROFILES)).map((profile) => answerOf(profile, call));
  const rows = answers.map(({ system, errno, result, rule, manual, reason }) =>
    errno
      ? [system, ["red", errno] as const, rule!, `${reason} [${manual}]`]
      : [system, ["green", "ok"] as const, "-", `returns ${result}`]
  );
  print(args.has("--json") ? toJson(answers) : table(["SYSTEM", "ANSWER", "RULE", "REASON"], rows).join("\n"));
  return 0;
}
