/** A small scene for tests of the model: one process, and one open object of two pages. */
import { PROFILES, Refusal, Vm } from "../../dist/mod.js";
import { refuseRemap } from "../../dist/vm/rules/decide.js";

export const PAGE = 4096;
/** Segment-aligned, and in RISC/os's data space. */
export const SPOT = 0x10000000n;
export const text = (bytes) => new TextDecoder().decode(bytes);

export function scene(profile, { object, open, ...options } = {}) {
  const vm = new Vm({ profile, ...options });
  const overlays = vm.profile.traits.overlaysData;
  vm.create("/a", { size: 2 * vm.pageSize, kind: overlays ? "device" : undefined, ...object });
  const process = vm.spawn({ privileged: true });
  const fd = process.open("/a", open);
  const call = { addr: overlays ? SPOT : 0, length: 2 * vm.pageSize, prot: "read|write", flags: "shared", fd };
  return {
    vm,
    process,
    fd,
    /** A call that every system accepts, with some arguments changed. Gives where the mapping is. */
    map: (changes) => process.mmap({ ...call, ...changes }) || BigInt(changes?.addr ?? SPOT),
    openDevice: () => {
      vm.create("/b", { kind: "device", size: 2 * PAGE });
      return process.open("/b");
    },
    share: () => process.fork(),
    remap(_addr, kind) {
      throw new Refusal("remap", refuseRemap(vm.profile, { kind, grows: true }));
    },
    byte: (address) => process.load(address, 1)[0],
  };
}

export const SYSTEMS = Object.keys(PROFILES);
