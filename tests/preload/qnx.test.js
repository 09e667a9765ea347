/** QNX's physical memory, shm_ctl and handles, in real processes. */
import * as fs from "node:fs";
import { SHMCTL } from "../../dist/vm/rules/constants.js";
import { MAP } from "../../dist/mod.js";
import { mountTest } from "../support/harness.js";
import { asDevShm, mountFor } from "../support/mounts.js";
import { ALLOCATE, MiB, O, PAGE, probeFor, READ, RW, SHARED } from "../support/probe.js";
import { until } from "../support/processes.js";

const DMA = MAP.PHYS | MAP.ANON;
const NOFD_OPTION = 1;
const KiB = 1024;

for (const mode of [[], ["-o", "passthrough=off"]]) {
  mountTest(`MAP_PHYS allocates from the pools, and maps an address again ${mode}`, async (t) => {
    const p = await probeFor(t, {
      kind: "typed",
      run: ["--profile", "qnx", "--pool", "low=16M", "--pool", "high=4M", ...mode],
    });
    const dma = (length, flags = 0) => p.map(-1, length, RW | 0x800, DMA | flags);
    const addressOf = async (addr) => (await p.physical(addr, 1))[0];
    const first = await dma(60 * KiB);
    t.same(await p.physical(first, 60 * KiB), [0, 60 * KiB]);
    t.equal(await addressOf(await dma(8 * KiB, MAP.NOX64K)), 64 * KiB, "it does not cross 64 KiB");
    await p.store(first + PAGE + 3, 77);
    t.equal(await p.load(await p.map(-1, PAGE, READ, SHARED | MAP.PHYS, PAGE) + 3), 77);
    t.equal(await p.load(await p.device_memory(PAGE + 3, 1)), 77);
    const most = await dma(15 * MiB, MAP.BELOW16M);
    t.equal(await dma(2 * MiB, MAP.BELOW16M), "ENOMEM");
    t.equal(await addressOf(await dma(2 * MiB)), 16 * MiB);
    await p.store(most, 1);
    t.same([await p.munmap_flags(most, 15 * MiB, 99), await p.munmap_flags(most, 15 * MiB, 2)], ["EINVAL", 0]);
    t.equal(await p.load(await dma(15 * MiB, MAP.BELOW16M)), 0, "freed pages come back zeroed");
    t.equal(await p.map(-1, PAGE, READ, SHARED | MAP.PHYS, 20 * MiB), "ENXIO");
  });
}

async function system(t, ...options) {
  const mount = await mountFor(t, ["--profile", "qnx8", "--pool", "ram=1M", ...options]);
  const start = () => probeFor(t, { kind: "typed", prefix: asDevShm(mount.directory) });
  return { mount, start, free: () => mount.poolInfo("ram").free, a: await start(), b: await start() };
}

async function replaceServer({ stats, serverPid }) {
  const { starts } = stats().counters;
  process.kill(serverPid(), "SIGKILL");
  await until(() => stats().counters.starts > starts);
}

for (const mode of [[], ["-o", "passthrough=off"]]) {
  mountTest(
    `an object in a pool is shared by name, survives the server, and gives its pages back ${mode}`,
    async (t) => {
      const { mount, free, a, b } = await system(t, ...mode);
      const [fd, pool] = [await a.shm_open("/frames", O.RDWR | O.CREAT), await a.typed("ram", O.RDWR, ALLOCATE)];
      t.equal(await a.shm_ctl(fd, SHMCTL.ANON | SHMCTL.TYMEM, pool, 2 * MiB), "ENOMEM");
      t.equal(await a.shm_ctl(fd, SHMCTL.ANON | SHMCTL.TYMEM, fd, PAGE), "ENODEV");
      t.same([await a.shm_ctl(fd, SHMCTL.ANON | SHMCTL.TYMEM, pool, 64 * KiB), await a.size(fd), free()], [
        0,
        64 * KiB,
        MiB - 64 * KiB,
      ]);
      await a.store(await a.map(fd, 64 * KiB) + PAGE, 9);
      await a.end();
      await replaceServer(mount);
      t.equal(free(), MiB - 64 * KiB);
      const again = await b.shm_open("/frames", O.RDWR);
      const addr = await b.map(again, PAGE, RW, SHARED, PAGE);
      t.same([await b.load(addr), await b.pread(again, PAGE, 1), await b.physical(addr, PAGE)], [9, [1, 9], [
        PAGE,
        PAGE,
      ]]);
      t.same([await b.ftruncate(again, PAGE), await b.shm_ctl(again, SHMCTL.ANON, 0, PAGE)], ["EPERM", "EINVAL"]);
      t.equal(await b.raw_mmap(0, PAGE, RW, SHARED, again, 0), "ENODEV");
      await b.shm_unlink("/frames").then(() => b.close(again));
      await until(() => free() === MiB - PAGE, "all but the mapped page to be free");
      await b.munmap(addr, PAGE);
      await until(() => free() === MiB, "the last page");
    },
  );
}

mountTest("shm_ctl gives ordinary or physical memory, and seals", async (t) => {
  const { a, free } = await system(t);
  const nameless = () => a.shm_open("SHM_ANON", O.RDWR);
  const [plain, contiguous, window] = [await nameless(), await nameless(), await nameless()];
  t.same([await a.shm_ctl(plain, SHMCTL.ANON | SHMCTL.LAZY, 0, PAGE), await a.ftruncate(plain, 2 * PAGE)], [0, 0]);
  t.same([await a.shm_ctl(plain, SHMCTL.SEAL, 0, 0), await a.ftruncate(plain, PAGE), await a.size(plain)], [
    0,
    "EPERM",
    2 * PAGE,
  ]);
  t.same([await a.shm_ctl(contiguous, SHMCTL.ANON | SHMCTL.PHYS, 0, 2 * PAGE), free()], [0, MiB - 2 * PAGE]);
  await a.store(await a.map(contiguous, 2 * PAGE) + PAGE, 4);
  t.same([await a.shm_ctl(window, SHMCTL.PHYS, MiB, PAGE), await a.shm_ctl(window, SHMCTL.PHYS, 1, PAGE)], [
    "ENXIO",
    "EINVAL",
  ]);
  t.same([await a.shm_ctl(window, SHMCTL.PHYS, PAGE, PAGE), await a.load(await a.map(window, PAGE))], [0, 4]);
  const refused = [
    a.shm_ctl(await nameless(), SHMCTL.ANON | SHMCTL.REVOCABLE, 0, PAGE),
    a.revoke(plain, 1),
    a.device_io(),
  ];
  t.same(await Promise.all(refused), Array(3).fill("ENOTSUP"));
});

mountTest("a handle works once, for its process, with no more access than it has", async (t) => {
  const { mount, start, a, b } = await system(t);
  const [fd, pid] = [await a.shm_open("SHM_ANON", O.RDWR), await b.pid()];
  await a.shm_ctl(fd, SHMCTL.ANON | SHMCTL.SEAL, 0, PAGE);
  const addr = await a.map(fd, PAGE);
  await a.store(addr, 6);
  const make = (access, options = 0) => a.create_handle(fd, pid, access, options);
  const [reading, mapping, deleted] = [await make(O.RDONLY), await make(O.RDWR, NOFD_OPTION), await make(O.RDWR)];
  const other = await start();
  await a.create_handle(fd, await other.pid(), O.RDWR, 0);
  t.same([await make(O.RDWR | O.CREAT), await a.delete_handle(deleted), await a.delete_handle(deleted)], [
    "EINVAL",
    0,
    "ESRCH",
  ]);
  await a.end();
  await replaceServer(mount);
  t.same(fs.readdirSync(mount.directory), []);
  t.same([await other.open_handle(reading, O.RDONLY), await b.open_handle(reading, O.RDWR)], ["ESRCH", "EACCES"]);
  const opened = await b.open_handle(reading, O.RDONLY);
  t.same([await b.load(await b.map(opened, PAGE, READ)), await b.map(opened, PAGE), await b.fd_flags(opened)], [
    6,
    "EACCES",
    1,
  ]);
  t.same([await b.open_handle(reading, O.RDONLY), await b.create_handle(opened, pid, O.RDWR, 0)], ["ESRCH", "EACCES"]);
  t.same([await b.open_handle(mapping, O.RDWR), await b.load(await b.mmap_handle(mapping, PAGE, RW))], ["EPERM", 6]);
  t.same([await b.mmap_handle(mapping, PAGE, RW), await b.open_handle(deleted, O.RDWR)], ["ESRCH", "ESRCH"]);
  await b.end();
  t.equal(mount.stats().used, MiB + PAGE, "a handle that is still good keeps the object");
  await other.end();
  await until(() => mount.stats().used === MiB, "the object to go with the last handle's process");
});

mountTest("without a mount, QNX's calls say that they cannot work", async (t) => {
  const p = await probeFor(t, { kind: "typed" });
  const fd = await p.shm_open("SHM_ANON", O.RDWR);
  t.same([
    await p.shm_ctl(fd, SHMCTL.ANON, 0, PAGE),
    await p.create_handle(fd, 1, O.RDWR, 0),
    await p.open_handle(1, O.RDWR),
  ], Array(3).fill("ENOTSUP"));
});
