/** One case for each rule of each profile, with the errno that its manual gives. */
import { refuseRemap } from "../../dist/vm/rules/decide.js";
import { deriveProfile, MAP, PROFILES, Refusal, Vm } from "../../dist/mod.js";
import { test } from "../support/harness.js";
import { PAGE, scene, SPOT, SYSTEMS } from "../support/model.js";
import { outcome } from "../support/processes.js";

const fixed = (addr) => ({ addr, flags: "shared|fixed" });
const mapping = (changes, setup) => (system) => scene(system, setup).map(changes);
const after = (action, setup, changes) => (system) => {
  const it = scene(system, setup);
  action(it.process, it.map(changes), it);
};
const locking = (setup) => (system) => {
  const { process, map } = scene(system, setup);
  process.mlockall("future");
  map();
};
const pools = (extra) => ({ pools: [{ name: "ram", size: PAGE, ...extra }] });
const typed = (tflag, extra) => (system) => {
  const { process, map } = scene(system, pools(extra));
  map({ fd: process.openTyped("ram", { tflag }) });
};
const remap = (call) => (system) => {
  throw new Refusal("remap", refuseRemap(PROFILES[system], call));
};
const readOnly = { open: { access: "r" } };
const terminal = { object: { kind: "other" } };

/** How to provoke each rule. A key with a system in front is for that system alone. */
const CASES = {
  "mmap/positive-length": mapping({ length: 0 }),
  "mmap/one-type": mapping({ flags: 0 }),
  "mmap/known-flags": mapping({ flags: "shared|0x80" }),
  "riscos mmap/shared-only": mapping({ flags: "private" }),
  "mmap/shared-only": mapping({ flags: 0 }),
  "mmap/known-protection": mapping({ prot: "read|0x100" }),
  "mmap/aligned-offset": mapping({ offset: 100 }),
  "riscos mmap/aligned-address": mapping({ addr: SPOT + 1n }),
  "mmap/aligned-address": mapping(fixed(SPOT + 1n)),
  "mmap/valid-address": mapping(fixed(0)),
  "mmap/address-range": mapping(fixed(1n << 62n)),
  "mmap/open-descriptor": mapping({ fd: 9 }),
  "mmap/open-for-reading": mapping({}, { open: { access: "w" } }),
  "mmap/open-for-writing": mapping({}, readOnly),
  "mmap/offset-maximum": mapping({ offset: (1n << 63n) - 4096n }),
  "mmap/region-limit": (system) =>
    [1, 2, 3].reduce(({ map }) => (map(), { map }), scene(system, { limits: { maxRegions: 1 } })),
  "mmap/address-room": (system) =>
    [1, 2].reduce(({ map }) => (map(), { map }), scene(system, { limits: { addressLimit: 0x13000n } })),
  "mmap/memory": mapping({ flags: "private" }, { memory: PAGE }),
  "mmap/lock-limit": locking({ lockLimit: PAGE }),
  "mmap/lock-memory": locking({ memory: PAGE }),
  "mmap/pool-room": typed("allocate"),
  "riscos mmap/pool-room": (system) => {
    const { process, map } = scene(system, pools());
    const fd = process.openTyped("ram", { tflag: "allocate" });
    [1, 2].forEach(() => map({ fd, length: PAGE }));
  },
  "linux mmap/within-device": typed(0),
  "mmap/within-device": mapping({ offset: PAGE }, { object: { kind: "device" } }),
  "linux-2.3 mmap/mappable": mapping({}, { object: { unmappable: true } }),
  "mmap/mappable": mapping({}, terminal),
  "mmap/append-only": mapping({}, { object: { appendOnly: true }, open: { append: true } }),
  "mmap/no-replace": after((_, addr, { map }) => map({ addr, flags: "shared|fixed_noreplace" })),
  "mmap/validated-flags": mapping({ flags: "shared_validate|0x80000" }),
  "mmap/growsdown": mapping({ flags: "private|growsdown" }),
  "mmap/no-private": mapping({ flags: "private" }),
  "mmap/no-prot-none": mapping({ prot: "none" }),
  "mmap/zero-offset": mapping({ offset: PAGE }),
  "mmap/segment-aligned": mapping(fixed(SPOT + 4096n)),
  "mmap/no-overlay": after((_process, _addr, { map }) => map(fixed(SPOT)), {}, fixed(SPOT)),
  "mmap/shm-only": mapping({}, { object: { kind: "file" } }),
  "mmap/whole-object": mapping({ length: PAGE }),
  "mmap/scan-descriptor": mapping({}, { open: { scan: true } }),
  "mmap/stream-file": mapping({}, { object: { kind: "device" } }),
  "mmap/type2": mapping({}, { object: { type1: true } }),
  "mmap/not-journaled": mapping({}, { object: { journaled: true } }),
  "mmap/within-file": mapping({ length: 2 * PAGE + 1 }),
  "mmap/no-sysram": mapping({ flags: "shared|sysram" }),
  "mmap/nofd": mapping({ flags: "private|anon" }),
  "mmap/not-busy": mapping({}, { object: { busy: true } }),
  "mmap/reachable": typed(0, { unreachable: true }),
  "mmap/within-object": mapping({ offset: PAGE }),
  "mmap/physical-address": mapping({ flags: "shared|phys", fd: -1, offset: 2 ** 40 }),
  "mmap/whole-pages": mapping({ length: 100 }),
  "mmap/device-only": mapping({}, { object: { kind: "file" } }),
  "mmap/data-space": mapping({ addr: 0x70000000 }),
  "mmap/open-mode": mapping({}, readOnly),
  "mmap/one-device": after((process, _, { vm, map }) => {
    vm.create("/b", { kind: "device", size: 2 * PAGE });
    map({ fd: process.open("/b"), addr: SPOT + 0x10000n });
  }),
  "mmap/unshared-pages": after((process, _, { map }) => (process.fork(), map())),
  "mmap/usable-offset": mapping({ offset: -1 }),
  "mmap/file-or-device": mapping({}, terminal),
  "mmap/no-shared-anonymous": mapping({ flags: "shared|anon" }),
  "mmap/regular-file": mapping({}, terminal),
  "mmap/not-locked": mapping({}, { object: { locked: true } }),
  "darwin mprotect/aligned-address": after((process, addr) => process.mprotect(addr + 1n, 0, "read")),
  "mprotect/aligned-address": after((process, addr) => process.mprotect(addr + 1n, PAGE, "read")),
  "mprotect/known-protection": after((process, addr) => process.mprotect(addr, PAGE, "0x100")),
  "mprotect/mapped-range": after((process) => process.mprotect(0x70000000, PAGE, "read")),
  "mprotect/open-for-writing": after((process, addr) => process.mprotect(addr, PAGE, "write"), readOnly, {
    prot: "read",
  }),
  "mprotect/no-prot-none": after((process, addr) => process.mprotect(addr, PAGE, "none")),
  "darwin munmap/aligned-address": after((process, addr) => process.munmap(addr + 1n, 0)),
  "munmap/aligned-address": after((process, addr) => process.munmap(addr + 1n, PAGE)),
  "munmap/positive-length": after((process, addr) => process.munmap(addr, 0)),
  "munmap/address-range": after((process) => process.munmap(1n << 62n, PAGE)),
  "munmap/region-limit": after((process, addr) => process.munmap(addr + 4096n, PAGE), { limits: { maxRegions: 1 } }, {
    length: 3 * PAGE,
  }),
  "munmap/whole-pages": after((process, addr) => process.munmap(addr, 100)),
  "munmap/data-space": after((process) => process.munmap(0x70000000, PAGE)),
  "msync/aligned-address": after((process, addr) => process.msync(addr + 1n, 0, "sync")),
  "msync/known-flags": after((process, addr) => process.msync(addr, PAGE, "sync|async")),
  "msync/not-locked": after((process, addr) => (process.mlockall("current"), process.msync(addr, PAGE, "invalidate"))),
  "msync/mapped-range": after((process) => process.msync(0x70000000, PAGE, "sync")),
  "mremap/no-mremap": remap({ kind: "shm", grows: false }),
  "mremap/pool-mapping": remap({ kind: "typed", grows: true }),
};

/** Written from the manuals, not from the profiles. Any rule that is not here is EINVAL. */
const COMMON = {
  EACCES: "mmap/open-for-reading mmap/open-for-writing mprotect/open-for-writing mmap/append-only",
  EBADF: "mmap/open-descriptor",
  ENOMEM:
    "mmap/address-range mmap/address-room mmap/memory mmap/lock-memory mmap/pool-room mprotect/mapped-range msync/mapped-range",
  EAGAIN: "mmap/lock-limit",
  EMFILE: "mmap/region-limit",
  EOVERFLOW: "mmap/offset-maximum",
  ENODEV: "mmap/mappable",
  ENXIO: "mmap/within-device",
  EBUSY: "msync/not-locked",
  ENOSYS: "mremap/no-mremap",
};
const OWN = {
  "linux": {
    ENOMEM: "mmap/region-limit munmap/region-limit",
    EPERM: "mmap/valid-address",
    EEXIST: "mmap/no-replace",
    ENOTSUP: "mmap/validated-flags",
  },
  "cxux": {
    ENOTSUP: "mmap/no-private mmap/no-prot-none mprotect/no-prot-none",
    ENODEV: "mmap/shm-only",
    ENXIO: "mmap/whole-object",
  },
  "ibmi": {
    EBADFUNC: "mmap/open-descriptor",
    EBADF: "mmap/scan-descriptor",
    ENODEV: "mmap/stream-file mmap/type2",
    ENOTSUP: "mmap/not-journaled",
    ENXIO: "mmap/within-file",
  },
  "qnx": {
    EBADF: "mmap/nofd",
    EBUSY: "mmap/not-busy",
    ENXIO: "mmap/reachable mmap/within-object mmap/physical-address",
  },
  "riscos": { EINVAL: "mmap/open-descriptor" },
  "darwin": { ENOMEM: "mmap/valid-address" },
  "linux-2.3": {
    EINVAL: "mmap/address-range mmap/offset-maximum",
    EACCES: "mmap/regular-file",
    EAGAIN: "mmap/not-locked",
    ENOMEM: "mmap/region-limit",
  },
};
const errnoIn = (table, key) => Object.keys(table).find((errno) => table[errno].split(" ").includes(key));

for (const system of SYSTEMS) {
  test(`${system} refuses by each of its rules, with the manual's errno`, (t) => {
    t.doesNotThrow(() => scene(system).map(), "the call that the cases start from is accepted");
    for (const [call, rules] of Object.entries(PROFILES[system].rules)) {
      for (const { name, manual } of rules) {
        const key = `${call}/${name}`;
        const code = errnoIn(OWN[system], key) ?? errnoIn(COMMON, key) ?? "EINVAL";
        const provoke = CASES[`${system} ${key}`] ?? CASES[key];
        t.throws(() => provoke(system), { name: "Refusal", code, rule: name, manual }, key);
      }
    }
  });
}

test("a bad argument comes before a mismatch with the object", (t) => {
  for (const system of SYSTEMS) {
    const { map } = scene(system, { object: { kind: "other" }, open: { access: "w" } });
    t.equal(outcome(() => map({ length: 0 })), "EINVAL", system);
  }
  t.equal(outcome(() => scene("cxux").map({ length: PAGE, flags: "private" })), "ENOTSUP");
  t.equal(outcome(() => scene("cxux").map({ length: PAGE, offset: PAGE })), "EINVAL");
  t.equal(outcome(() => scene("ibmi").map({ offset: 9 * PAGE + 1 })), "EINVAL");
});

test("the options' rules hold under every profile", (t) => {
  for (const system of SYSTEMS) {
    const barred = scene(system, { qshrmemctl: 0 });
    t.throws(() => barred.map(), { code: "EACCES", rule: "qshrmemctl" }, system);
    t.throws(() => barred.process.mprotect(barred.map({ prot: "read" }), PAGE, "read|write"), {
      code: "EACCES",
      rule: "qshrmemctl",
    });
  }
  for (
    const [freeze, grow, shrink] of [["off", "ok", "ok"], ["first-map", "EPERM", "EPERM"], ["grow-only", "ok", "EPERM"]]
  ) {
    const { process, fd, map } = scene("linux", { freeze });
    process.ftruncate(fd, 3 * PAGE);
    process.munmap(map(), 2 * PAGE);
    process.ftruncate(fd, 3 * PAGE);
    t.equal(outcome(() => process.write(fd, "x", 4 * PAGE)), grow, `${freeze}: a write past the end`);
    t.equal(outcome(() => process.ftruncate(fd, 9 * PAGE)), grow, `${freeze}: growing`);
    t.equal(outcome(() => process.open("/a", { truncate: true })), shrink, `${freeze}: O_TRUNC`);
  }
});

test("opening typed memory has its own refusals", (t) => {
  const process = new Vm({ ...pools(), maxDescriptors: 1 }).spawn();
  t.throws(() => process.openTyped("ram", { tflag: 3 }), { code: "EINVAL", rule: "one-tflag" });
  t.throws(() => process.openTyped("ram", { tflag: 4 }), { code: "EPERM", rule: "allocatable-privilege" });
  t.throws(() => process.openTyped("rom"), { code: "ENOENT" });
  t.throws(() => process.openTyped("r".repeat(256)), { code: "ENAMETOOLONG" });
  t.throws(() => process.ftruncate(process.openTyped("ram"), 0), { code: "EPERM", rule: "pool-size" });
  t.throws(() => process.openTyped("ram"), { code: "EMFILE" });
});

test("a profile can be derived from any other", (t) => {
  const rule = {
    name: "no-fixed",
    errno: "EPERM",
    manual: "ours",
    when: "we say so",
    applies: (call) => (call.flags & MAP.FIXED) !== 0,
  };
  const strict = deriveProfile(PROFILES.darwin, { name: "strict", rules: { mmap: [rule] }, freeze: "grow-only" });
  t.throws(() => scene(strict).map(fixed(SPOT)), { code: "EPERM", rule: "no-fixed", manual: "ours" });
  t.equal(scene("darwin").map(fixed(SPOT)), SPOT, "the base is unchanged");
  t.ok(scene(deriveProfile(PROFILES.cxux, { name: "partial", without: ["mmap/whole-object"] })).map({ length: 1 }));
  t.throws(() => deriveProfile(PROFILES.cxux, { name: "typo", without: ["whole"] }), /no rule named whole/);
  t.throws(() => new Vm({ profile: "vms" }), /no profile "vms"/);
});
