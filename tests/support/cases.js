/**
 * One case for each rule of each profile, with the errno that its source gives. A case is given `scene`, which is the
 * model's (model.js) or a real process's (real_scene.js), and the system's page size.
 */
import { SPOT } from "./model.js";

export const fixed = (addr) => ({ addr, flags: "shared|fixed" });
const mapping = (changes, setup) => async (scene) => (await scene(setup)).map(changes);
const using = (action, setup) => async (scene) => action(await scene(setup));
const after = (action, setup, changes) =>
  using(async (it) => await action(it.process, await it.map(changes), it), setup);
const locking = (setup) =>
  using(({ process, map }) => {
    process.mlockall("future");
    return map();
  }, setup);
const typed = (PAGE, tflag, extra) =>
  using(async ({ process, map }) => map({ fd: await process.openTyped("ram", { tflag }) }), pools(PAGE, extra));
const pools = (size, extra) => ({ pools: [{ name: "ram", size, ...extra }] });
const opening = (name, flags) => using(({ process }) => process.shmOpen(name, flags));
const readOnly = { open: { access: "r" } };
const terminal = { object: { kind: "other" } };

/** How to provoke each rule. A key with a system in front is for that system alone. */
const casesFor = (PAGE) => ({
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
  "mmap/offset-maximum": mapping({ offset: (1n << 63n) - BigInt(PAGE) }),
  "mmap/region-limit": using(({ map }) => [map(), map(), map()], { limits: { maxRegions: 1 } }),
  "mmap/resource-limit": mapping({}, { limits: { maxMapped: BigInt(PAGE) } }),
  "mmap/address-room": using(({ map }) => [map(), map()], {
    limits: { lowestAddress: 0x10000n, addressLimit: 0x10000n + BigInt(3 * PAGE) },
  }),
  "mmap/memory": mapping({ flags: "private" }, { memory: PAGE }),
  "mmap/lock-limit": locking({ lockLimit: PAGE }),
  "mmap/lock-memory": locking({ memory: PAGE }),
  "mmap/pool-room": typed(PAGE, "allocate"),
  "riscos mmap/pool-room": using(async ({ process, map }) => {
    const fd = await process.openTyped("ram", { tflag: "allocate" });
    await map({ fd, length: PAGE });
    await map({ fd, length: PAGE });
  }, pools(PAGE)),
  "mmap/within-device": typed(PAGE, 0),
  "riscos mmap/within-device": mapping({ offset: PAGE }),
  "darwin mmap/within-device": mapping({ offset: PAGE }, { object: { kind: "device" } }),
  "linux-2.3 mmap/mappable": mapping({}, { object: { unmappable: true } }),
  "mmap/mappable": mapping({}, terminal),
  "mmap/append-only": mapping({}, { object: { appendOnly: true }, open: { append: true } }),
  "mmap/no-replace": after((_, addr, { map }) => map({ addr, flags: "shared|fixed_noreplace" })),
  "mmap/validated-flags": mapping({ flags: "shared_validate|0x80000" }),
  "mmap/growsdown": mapping({ flags: "private|growsdown" }),
  "mmap/no-private": mapping({ flags: "private" }),
  "mmap/no-prot-none": mapping({ prot: "none" }),
  "mmap/zero-offset": mapping({ offset: PAGE }),
  "mmap/segment-aligned": mapping(fixed(SPOT + 1024n)),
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
  "mmap/reachable": typed(PAGE, 0, { unreachable: true }),
  "mmap/within-object": mapping({ offset: PAGE }),
  "mmap/physical-address": mapping({ flags: "shared|phys", fd: -1, offset: 2 ** 40 }),
  "mmap/whole-pages": mapping({ length: 100 }),
  "mmap/device-only": mapping({}, { object: { kind: "file" } }),
  "mmap/data-space": mapping({ addr: 0x70000000 }),
  "mmap/open-mode": mapping({}, readOnly),
  "mmap/one-device": after(async (_process, _addr, { openDevice, map }) =>
    map({ fd: await openDevice(), addr: SPOT + 0x10000n })
  ),
  "mmap/unshared-pages": after(async (_process, _addr, { share, map }) => {
    await share();
    return map();
  }),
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
  "msync/not-locked": after(async (
    process,
    addr,
  ) => {
    await process.mlockall("current");
    return process.msync(addr, PAGE, "invalidate");
  }),
  "msync/mapped-range": after((process) => process.msync(0x70000000, PAGE, "sync")),
  "mremap/no-mremap": after((_, addr, { remap }) => remap(addr, "shm")),
  "mremap/pool-mapping": using(
    async ({ process, map, remap }) => remap(await map({ fd: await process.openTyped("ram"), length: PAGE }), "typed"),
    pools(PAGE),
  ),
  "mmap/anonymous-descriptor": mapping({ flags: "private|anon", fd: 3 }),
  "mmap/shm-shared": mapping({ flags: "private" }),
  "mmap/shm-writable": mapping({}, readOnly),
  "macos mmap/open-for-writing": mapping({}, { ...readOnly, object: { kind: "file" } }),
  "macos mmap/aligned-offset": mapping({ offset: 4096, length: 1 }),
  "mmap/no-device": mapping({}, { object: { kind: "device" } }),
  "mmap/stack": mapping({ flags: "private|anon|stack", fd: -1, prot: "none" }),
  "qnx8 mmap/known-flags": mapping({ flags: "shared|anon|phys|below16m", fd: -1 }),
  "qnx8 mmap/one-type": mapping({ flags: "anon|phys", fd: -1 }),
  "freebsd mmap/known-flags": mapping({ flags: "shared|populate" }),
  "macos mmap/valid-address": mapping(fixed(SPOT)),
  "mmap/shm-no-execute": mapping({ prot: "read|exec" }),
  "mmap/write-xor-execute": mapping({ prot: "read|write|exec", flags: "private|anon", fd: 0 }),
  "mprotect/write-xor-execute": after((process, addr) => process.mprotect(addr, PAGE, "write|exec")),
  "msync/positive-length": after((process, addr) => process.msync(addr, 0, "sync")),
  "sem_open/semaphore-value": using(({ process }) => process.semOpen("/s", "creat", 32768)),
  "sem_open/open-flags": using(({ process }) => process.semOpen("/s", "creat|rdwr", 1)),
  "msync/async-invalidate": after((process, addr) => process.msync(addr, PAGE, "async|invalidate")),
  "shm_open/no-shm-anon": opening(null, "rdwr"),
  "macos shm_open/name-length": opening(`/${"n".repeat(31)}`, "rdwr|creat"),
  "shm_open/name-length": opening(`/${"n".repeat(1023)}`, "rdwr|creat"),
  "shm_open/open-flags": opening("/a", "rdwr|nonblock"),
  "shm_open/no-truncate": opening("/a", "rdwr|trunc"),
  "shm_open/access-mode": opening(null, "rdonly"),
  "shm_open/leading-slash": opening("a", "rdwr"),
  "shm_unlink/name-length": using(({ process }) => process.shmUnlink(`/${"n".repeat(1023)}`)),
  "shm_unlink/leading-slash": using(({ process }) => process.shmUnlink("a")),
  "sem_open/name-length": using(({ process }) => process.semOpen(`/${"n".repeat(30)}`)),
  "sem_open/leading-slash": using(({ process }) => process.semOpen("s")),
  "ftruncate/one-ftruncate": using(({ process, fd }) => process.ftruncate(fd, 2 * PAGE)),
  "posix_fallocate/no-fallocate": using(({ process, fd }) => process.fallocate(fd, 0, PAGE)),
  "read/map-only": using(({ process, fd }) => process.read(fd, 1)),
  "write/map-only": using(({ process, fd }) => process.write(fd, "x")),
  "pread/map-only": using(({ process, fd }) => process.read(fd, 1, 0)),
  "pwrite/map-only": using(({ process, fd }) => process.write(fd, "x", 0)),
});

/** Written from the manuals, not from the profiles. Any rule that is not here is EINVAL. */
const COMMON = {
  EACCES: "mmap/open-for-reading mmap/open-for-writing mprotect/open-for-writing mmap/append-only",
  EBADF: "mmap/open-descriptor",
  ENOMEM:
    "mmap/address-range mmap/address-room mmap/memory mmap/lock-memory mmap/pool-room mprotect/mapped-range msync/mapped-range",
  EAGAIN: "mmap/lock-limit",
  EMFILE: "mmap/region-limit mmap/resource-limit",
  EOVERFLOW: "mmap/offset-maximum",
  ENODEV: "mmap/mappable",
  ENXIO: "mmap/within-device",
  EBUSY: "msync/not-locked",
  ENOSYS: "mremap/no-mremap",
  ENAMETOOLONG: "shm_open/name-length shm_unlink/name-length sem_open/name-length",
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
  "macos": {
    EINVAL: "mmap/mappable mmap/within-object shm_unlink/name-length",
    ENOMEM: "mmap/valid-address",
    EPERM: "mmap/shm-writable",
    ENODEV: "mmap/no-device",
    EFAULT: "shm_open/no-shm-anon",
    ENOSYS: "posix_fallocate/no-fallocate",
    ENXIO: "read/map-only write/map-only",
    ESPIPE: "pread/map-only pwrite/map-only",
    EACCES: "mmap/write-xor-execute mprotect/write-xor-execute",
  },
  "freebsd": { EINVAL: "mmap/address-range mmap/offset-maximum" },
  "linux-2.3": {
    EINVAL: "mmap/address-range mmap/offset-maximum",
    EACCES: "mmap/regular-file",
    EAGAIN: "mmap/not-locked",
    ENOMEM: "mmap/region-limit",
  },
};
OWN.qnx8 = { ...OWN.qnx, ENODEV: "posix_fallocate/no-fallocate" };
const errnoIn = (table, key) => Object.keys(table).find((errno) => table[errno].split(" ").includes(key));

/** Each rule of a profile, with its case and the errno that is expected. */
export function casesOf({ name: system, rules, traits }) {
  const cases = casesFor(traits.pageSize ?? 4096);
  return Object.entries(rules).flatMap(([call, list]) =>
    list.map(({ name: rule, manual }) => {
      const key = `${call}/${rule}`;
      const code = errnoIn(OWN[system] ?? {}, key) ?? errnoIn(COMMON, key) ?? "EINVAL";
      const provoke = cases[`${system} ${key}`] ?? cases[key];
      if (!provoke) {
        throw new Error(
          `The rule ${key} of ${system} has no test. Add a call that provokes it to tests/support/cases.js.`,
        );
      }
      return { key, rule, manual, code, provoke };
    })
  );
}
