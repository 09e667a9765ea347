import * as fs from "node:fs";
import { mountTest } from "../support/harness.js";
import { killUnderLoad } from "../support/kills.js";
import { isMounted, MODES, mountFor, readControl } from "../support/mounts.js";
import { ALLOCATE, MiB, O, PAGE, probeFor, READ, verdict } from "../support/probe.js";
import { isRunning, MMAPFS, outcome, output, python, run, scratch, sleep, until } from "../support/processes.js";

for (const mode of ["passthrough", "no root", "on Node"]) {
  mountTest(`after SIGKILL of the server everything is as it was: ${mode}`, async (t) => {
    const { directory: root, user, serverPid } = await mountFor(
      t,
      ["-o", "freeze=first-map,size=5M,pool=ram=1M"],
      MODES[mode],
    );
    const [p, typed] = [await probeFor(t, { user }), await probeFor(t, { kind: "typed", root, user })];
    const [mapped, unlinked] = [await p.make(`${root}/mapped`, MiB), await p.make(`${root}/unlinked`, 2 * MiB)];
    const addr = await p.map(mapped, MiB);
    await p.store(addr, 1);
    await p.pwrite(unlinked, 0, 2, 1);
    await p.unlink(`${root}/unlinked`);
    const pool = await typed.typed("ram", O.RDWR, ALLOCATE);
    const block = await typed.map(pool, 2 * PAGE);
    await output([MMAPFS, "set", root, "qshrmemctl=0"], { user });
    const server = serverPid();
    process.kill(server, "SIGKILL");
    await until(() => !isRunning(server));
    t.same(
      [await p.load(addr), await p.store(addr + MiB - 1, 3), await p.pread(unlinked, 0, 1)],
      [1, 0, [1, 2]],
      "bytes and descriptors",
    );
    t.same([await p.ftruncate(mapped, 0), await p.ftruncate(unlinked, 4 * MiB), await p.ftruncate(unlinked, 3 * MiB)], [
      "EPERM",
      "ENOSPC",
      0,
    ]);
    t.same(
      [await typed.info(pool), await typed.map(pool, PAGE)],
      [MiB - 2 * PAGE, "EACCES"],
      "allocations, the tflag and live options",
    );
    t.same([await typed.munmap(block, PAGE), await typed.info(pool)], [0, MiB - PAGE]);
  });
}

for (const [mode, options] of [["passthrough", []], ["page cache", ["-o", "passthrough=off"]]]) {
  mountTest(`a verifying load never notices kills, reloads or stops: ${mode}`, async (t) => {
    t.ok((await killUnderLoad(t, 8, options)).rounds.every((count) => count > 0));
  });
}

mountTest("a fuse-native server that is killed leaves no stale mount", async (t) => {
  const { directory, child, serverPid } = await mountFor(t, [], MODES["fuse-native"]);
  process.kill(serverPid(), "SIGKILL");
  t.match(await child.ended, { code: 1, stderr: /killed by signal 9; mount it again/ });
  t.notOk(isMounted(directory));
});

for (const mode of ["passthrough", "no root"]) {
  mountTest(
    `after everything is killed, the backing directory brings back each object and its frozen flag: ${mode}`,
    async (t) => {
      const how = MODES[mode];
      const backing = scratch(how.user);
      const options = ["--backing", backing, "-o", "freeze=first-map"];
      const { directory: root, user, killAll } = await mountFor(t, options, how);
      const p = await probeFor(t, { user });
      const [mapped, open] = [
        await p.make(`${root}/mapped`, PAGE),
        await p.make(`${root}/open`, PAGE),
        await p.make(`${root}/unlinked`, PAGE),
      ];
      await p.load(await p.map(mapped, PAGE, READ));
      await p.pwrite(open, 0, 9, 1);
      await p.unlink(`${root}/unlinked`);
      await killAll();
      await p.end();
      await mountFor(t, options, { ...how, directory: root });
      const q = await probeFor(t, { user });
      t.equal(await output(["ls", "-A", root], { user }), "mapped\nopen");
      t.same([
        await q.truncate(`${root}/mapped`, 0),
        await q.truncate(`${root}/open`, 1),
        await q.pread(await q.open(`${root}/open`, 0), 0, 9),
      ], ["EPERM", 0, [1, 9]]);
      t.same(fs.readdirSync(`${backing}/.mmapfs/run/unlinked`), []);
    },
  );
}

/** A backing directory in format 1, made as docs/operating.md describes it. It must open in every later release. */
async function formatOne() {
  const backing = scratch();
  fs.mkdirSync(`${backing}/.mmapfs`, 0o700);
  fs.writeFileSync(`${backing}/.mmapfs/format`, '{"version":1}\n');
  await python(
    `import os, sys
os.chdir(sys.argv[1])
for name, state, atime in (("plain", None, 5), ("mapped", b"mapped", 5), ("watched", b"watched", 0), ("caught", b"watched", 5)):
    open(name, "w").write(name)
    if state: os.setxattr(name, "user.mmapfs.state", state)
    os.utime(name, (atime, 5))`,
    [backing],
  );
  return backing;
}

mountTest("a backing directory in format 1 opens whole", async (t) => {
  const { directory } = await mountFor(t, ["--backing", await formatOne(), "-o", "freeze=first-map"]);
  const names = ["plain", "mapped", "watched", "caught"];
  t.same(names.map((name) => fs.readFileSync(`${directory}/${name}`, "utf8")), names);
  t.same(names.map((name) => outcome(() => fs.truncateSync(`${directory}/${name}`))), ["ok", "EPERM", "ok", "EPERM"]);
});

mountTest("newer or damaged metadata, and a second server, are refused with nothing changed", async (t) => {
  const spoil = {
    "version 2, newer than the 1.*upgrade": (backing) => fs.writeFileSync(`${backing}/.mmapfs/format`, '{"version":2}'),
    "metadata is damaged.*format.*restore": (backing) => fs.writeFileSync(`${backing}/.mmapfs/format`, '{"vers'),
    "not a directory that only you can write": (backing) => fs.chownSync(`${backing}/.mmapfs`, 1, 1),
    "another mmapfs server is already using it": (backing) => mountFor(t, ["--backing", backing]),
  };
  for (const [message, action] of Object.entries(spoil)) {
    const [backing, directory] = [await formatOne(), scratch()];
    await action(backing);
    const state = () => output(["find", backing, "-printf", "%p %s %T@ %C@\n"]);
    const before = await state();
    t.match(await run([MMAPFS, "mount", directory, "--backing", backing, "--background"]), {
      code: 1,
      stderr: new RegExp(`^mmapfs: .*${message}.*\n$`),
    });
    t.same([await state(), isMounted(directory)], [before, false]);
  }
});

for (const mode of ["passthrough", "no root", "fuse-native", "backing"]) {
  mountTest(
    `orphans=reap removes what a killed process left, and nothing that is open or mapped: ${mode}`,
    async (t) => {
      const backing = mode === "backing" && scratch();
      const { directory: root, user } = await mountFor(
        t,
        ["-o", "orphans=reap,grace=400ms"],
        MODES[mode] ?? { extra: ["--backing", backing] },
      );
      const hidden = user === undefined ? ["unshare", "--pid", "--fork", "--kill-child"] : [];
      const [victim, survivor] = [await probeFor(t, { user }), await probeFor(t, { user, prefix: hidden })];
      await victim.map(await victim.make(`${root}/left`, PAGE), PAGE);
      await survivor.make(`${root}/open`, PAGE);
      for (const path of [`${root}/mapped`, ...(backing ? [`${backing}/original`] : [])]) {
        const fd = await survivor.make(path, PAGE);
        t.same([verdict(await survivor.map(fd, PAGE)), await survivor.close(fd)], ["ok", 0]);
      }
      const names = () => output(["ls", root], { user });
      victim.child.kill("SIGKILL");
      await until(async () => !(await names()).includes("left"));
      await sleep(1000);
      t.equal(await names(), `mapped\nopen${backing ? "\noriginal" : ""}`);
      t.match(await run(["cat", `${root}/left`], { user }), { stderr: /No such file/ });
      await survivor.end();
      t.ok(await until(async () => await names() === ""), "they go when their last user does");
    },
  );
}

mountTest("an orphan is kept for the whole grace, and for ever by default", async (t) => {
  const { directory, stats } = await mountFor(t, ["-o", "grace=0"]);
  fs.writeFileSync(`${directory}/a`, "x");
  await sleep(300);
  await output([MMAPFS, "set", directory, "grace=1h", "orphans=reap"]);
  await sleep(300);
  t.same(fs.readdirSync(directory), ["a"]);
  await output([MMAPFS, "set", directory, "grace=0"]);
  await until(() => !fs.existsSync(`${directory}/a`));
  t.match([stats(), readControl(directory, "events")], [
    { used: 0, counters: { reaped: 1 } },
    /"object":"\/a","call":"reap"/,
  ]);
});
