/** What the server is not asked, by its own count, and that no rule is weaker for that. */
import * as fs from "node:fs";
import { mountTest } from "../support/harness.js";
import { mountFor } from "../support/mounts.js";
import { MiB, O, PAGE, probeFor, READ, RW, verdict } from "../support/probe.js";
import { ALICE, MMAPFS, outcome, output, run, scratch } from "../support/processes.js";

/** How many requests of a kind `work` causes. */
async function requests(stats, kind, work) {
  const before = stats().counters[kind];
  await work();
  return stats().counters[kind] - before;
}

async function mapOften(p, fd) {
  for (let round = 0; round < 20; round++) {
    const start = await p.map(fd, PAGE);
    const results = [
      await p.mprotect(start, PAGE, READ),
      await p.mprotect(start, PAGE, RW),
      await p.munmap(start, PAGE),
    ];
    if (results.some((result) => result !== 0)) throw new Error(String(results));
  }
}

for (
  const [mode, options] of [["passthrough", []], ["page cache", ["-o", "passthrough=off"]], ["freeze", [
    "-o",
    "freeze=first-map",
  ]]]
) {
  mountTest(`mappings ask nothing until qshrmemctl goes to 0, and are refused at once then: ${mode}`, async (t) => {
    const { directory, stats } = await mountFor(t, options);
    const p = await probeFor(t, { kind: "typed", root: directory });
    const fd = await p.make(`${directory}/a`, PAGE);
    await p.map(fd, PAGE);
    t.equal(await requests(stats, "ioctl", () => mapOften(p, fd)), 0);
    await output([MMAPFS, "set", directory, "qshrmemctl=0"]);
    t.same([await p.map(fd, PAGE), await p.mprotect(await p.map(fd, PAGE, READ), PAGE, RW)], ["EACCES", "EACCES"]);
    await output([MMAPFS, "set", directory, "qshrmemctl=1"]);
    t.equal(verdict(await p.map(fd, PAGE)), "ok");
  });
}

for (
  const [name, options, user] of [["without root", [], ALICE], ["with scope=all", ["--profile", "freebsd"], undefined]]
) {
  mountTest(`under run, a repeated mapping asks nothing: ${name}`, async (t) => {
    const p = await probeFor(t, { run: options, user });
    const fd = await p.make(options.length > 0 ? `${scratch()}/a` : "/dev/shm/a", PAGE);
    const enter = ["nsenter", "-t", await p.pid(), "--mount", ...user ? ["--user", "--preserve-credentials"] : []];
    const asked = async () => {
      const text = await output([...enter, "cat", "/dev/shm/.mmapfs/stats"], { user });
      const { ioctl, control, open } = JSON.parse(text).counters;
      return ioctl + control + open;
    };
    await mapOften(p, fd);
    const [first, second] = [await asked(), await asked()];
    await mapOften(p, fd);
    t.ok(await asked() - second < second - first + 10, "only reading the count has added to it");
  });
}

mountTest("under run without root, a first mapping drops no fcntl lock", async (t) => {
  const p = await probeFor(t, { run: [], user: ALICE });
  const fd = await p.make("/dev/shm/a", PAGE);
  await p.lock(fd);
  t.same([verdict(await p.map(fd, PAGE)), await p.fork(), await p.lock(fd)], ["ok", 0, "EAGAIN"]);
});

mountTest("a missing name is looked up once on a private store, and each time in a backing directory", async (t) => {
  const backing = scratch();
  for (const [options, lookups] of [[[], 1], [["--backing", backing], 5]]) {
    const { directory, stats } = await mountFor(t, options);
    const look = () => Array.from({ length: 5 }, () => outcome(() => fs.statSync(`${directory}/a`)));
    t.equal(await requests(stats, "lookup", look), lookups);
    fs.writeFileSync(`${options.length > 0 ? backing : directory}/a`, "");
    t.equal(look()[0], "ok");
  }
});

mountTest("with reserve=off, writes pass the server by, and the size still binds them", async (t) => {
  const { directory, stats } = await mountFor(t, ["-o", "reserve=off,size=4M"]);
  const fd = fs.openSync(`${directory}/a`, O.RDWR | O.CREAT);
  const write = () => outcome(() => fs.writeSync(fd, Buffer.alloc(MiB)));
  t.equal(
    await requests(stats, "write", () => t.same(Array.from({ length: 5 }, write), ["ok", "ok", "ok", "ok", "ENOSPC"])),
    0,
  );
  t.same([fs.fstatSync(fd).size, stats().used], [4 * MiB, 4 * MiB]);
  fs.mkdirSync(`${directory}/tenant`);
  fs.renameSync(`${directory}/a`, `${directory}/tenant/a`);
  const setQuota = () => run([MMAPFS, "set", `${directory}/tenant`, "size=4M"]);
  t.match(await setQuota(), { code: 1, stderr: /\/tenant\/a was moved there while open for writing/ });
  fs.closeSync(fd);
  t.match(await setQuota(), { code: 0 });
});

mountTest("with reserve=off, freeze and a later quota still see every write", async (t) => {
  const frozen = await mountFor(t, ["-o", "reserve=off,freeze=first-map"]);
  const p = await probeFor(t);
  const fd = await p.make(`${frozen.directory}/a`, PAGE);
  await p.map(fd, PAGE);
  t.equal(await p.pwrite(await p.open(`${frozen.directory}/a`, O.RDWR), PAGE, 1, 1), "EPERM");
  const { directory } = await mountFor(t, ["-o", "reserve=off"]);
  fs.mkdirSync(`${directory}/tenant`);
  const early = await p.make(`${directory}/tenant/a`, PAGE);
  await output([MMAPFS, "set", `${directory}/tenant`, "size=1M"]);
  t.equal(await p.pwrite(early, 2 * MiB, 1, 1), "ENOSPC");
  await p.end();
});
