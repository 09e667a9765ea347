/** Many links, directories, files or locks: the right answers. bench/neighbours.js has what they cost a neighbour. */
import * as fs from "node:fs";
import { ClosedLocks } from "../../dist/fs/guards/closed_locks.js";
import { mountTest, test } from "../support/harness.js";
import { install, installed } from "../support/installs.js";
import { MODES, mountFor, readControl } from "../support/mounts.js";
import { MiB, O, PAGE, probeFor } from "../support/probe.js";
import { ALICE, compile, MMAPFS, outcome, output, PYTHON, run, scratch, start, until } from "../support/processes.js";

const LOCK = { SH: 1, EX: 2, NB: 4 };
const filesOf = (path) => fs.statfsSync(path).files;
const populate = async (directory, count) => output([await compile("bench/client.c"), "populate", directory, count]);

for (
  const [store, args, how] of [["private", []], ["no root", [], MODES["no root"]], ["backing", [
    "--backing",
    scratch(),
  ]]]
) {
  mountTest(`a call opens no ancestor again, also after a reload: ${store}`, { needs: ["strace"] }, async (t) => {
    const { directory, user, serverPid } = await mountFor(t, args, how);
    const script = `import os, sys
os.chdir(sys.argv[1])
for _ in range(300): os.mkdir("d"); os.chdir("d")
while True:
    print(flush=True); input()
    for _ in range(10): os.mknod("x"); os.unlink("x")`;
    const deep = start([PYTHON, "-c", script, directory], { user });
    t.teardown(() => deep.kill());
    await until(() => deep.output.stdout);
    for (const round of [1, 2]) {
      const tracer = start(["strace", "-e", "trace=openat", "-p", serverPid()]);
      await until(() => tracer.output.stderr.includes("attached"));
      deep.stdin.write("\n");
      await until(() => deep.output.stdout.length > round);
      tracer.kill();
      t.notMatch((await tracer.ended).stderr, /"d"[^]*"d"/, "only the last, for its first use");
      await output([MMAPFS, "reload", directory], { user });
    }
  });
}

mountTest("with few descriptors, every one of many deep directories stays in reach", async (t) => {
  const { directory, serverPid, stats } = await mountFor(t, [], { command: ["prlimit", "--nofile=200", MMAPFS] });
  const paths = Array.from({ length: 30 }, (_, index) => `${directory}/${index}${"/d".repeat(50 + index)}`);
  for (const path of paths) fs.mkdirSync(path, { recursive: true });
  for (const path of paths) fs.writeFileSync(`${path}/a`, path);
  process.kill(serverPid(), "SIGKILL");
  for (const [index, path] of paths.entries()) fs.renameSync(`${path}/a`, `${paths.at(index - 1)}/b`);
  t.same(paths.map((_, index) => fs.readFileSync(`${paths.at(index - 1)}/b`, "utf8")), paths);
  t.equal(stats().counters.faults, 0);
});

mountTest("a file with many names is exempt while each of them is", async (t) => {
  const { directory: root, serverPid } = await mountFor(t, ["-o", "freeze=first-map,exempt=*-shm,exempt=free/*"]);
  const p = await probeFor(t);
  fs.mkdirSync(`${root}/a`);
  const fd = await p.make(`${root}/a/0-shm`, PAGE);
  await p.map(fd, PAGE);
  for (let n = 1; n < 3000; n++) fs.linkSync(`${root}/a/0-shm`, `${root}/a/${n}-shm`);
  let size = PAGE;
  const after = async (change) => {
    change();
    return await p.ftruncate(fd, size += PAGE);
  };
  t.same([
    await after(() => fs.renameSync(`${root}/a`, `${root}/b`)),
    await after(() => fs.renameSync(`${root}/b/7-shm`, `${root}/b/plain`)),
    await after(() => process.kill(serverPid(), "SIGKILL")),
    await after(() => fs.renameSync(`${root}/b`, `${root}/free`)),
    await after(() => fs.renameSync(`${root}/free`, `${root}/c`)),
    await after(() => fs.unlinkSync(`${root}/c/plain`)),
    await after(() => fs.rmSync(`${root}/c`, { recursive: true })),
    await after(() => process.kill(serverPid(), "SIGKILL")),
  ], [0, "EPERM", "EPERM", 0, "EPERM", 0, 0, 0]);
});

mountTest("a quota reaches every file of a large tree, while its owner goes on renaming", async (t) => {
  const { directory: root } = await mountFor(t);
  for (const name of ["a", "b"]) {
    fs.mkdirSync(`${root}/web/${name}/deep`, { recursive: true });
    await populate(`${root}/web/${name}/deep`, 10_000);
    fs.writeFileSync(`${root}/web/${name}/deep/big`, Buffer.alloc(MiB));
  }
  const script = `import os, select, sys
os.chdir(sys.argv[1])
while not select.select([0], [], [], 0)[0]:
    os.rename("a/deep", "b/other"); os.rename("b/other", "a/deep"); os.link("a/deep/big", "b/x"); os.unlink("b/x")`;
  const owner = start([PYTHON, "-c", script, `${root}/web`]);
  for (const size of ["64M", "none", "64M", "none", "64M"]) {
    await output([MMAPFS, "set", `${root}/web`, `size=${size}`]);
  }
  owner.stdin.end();
  t.match(await owner.ended, { code: 0, stderr: /^$/ });
  const { files, ffree } = fs.statfsSync(`${root}/web/a/deep`);
  t.same([JSON.parse(readControl(root, "quotas"))[0].used, files - ffree], [2 * MiB, 20_007]);
  await output([MMAPFS, "set", `${root}/web`, "size=none"]);
  t.equal(outcome(() => fs.renameSync(`${root}/web/a/deep/big`, `${root}/big`)), "ok");
});

mountTest("a lifted quota lets go of its own unlinked files, and of no others", async (t) => {
  const { directory: root } = await mountFor(t);
  const set = (name, size) => output([MMAPFS, "set", `${root}/${name}`, `size=${size}`]);
  const fds = [];
  for (const name of ["lifted", "kept"]) {
    fs.mkdirSync(`${root}/${name}`);
    await set(name, "8M");
    fds.push(fs.openSync(`${root}/${name}/a`, O.RDWR | O.CREAT));
    t.teardown(() => fs.closeSync(fds.pop()));
    fs.ftruncateSync(fds.at(-1), MiB);
    fs.unlinkSync(`${root}/${name}/a`);
  }
  for (const size of ["none", "8M"]) await set("lifted", size);
  for (const fd of fds) fs.ftruncateSync(fd, 2 * MiB);
  const used = JSON.parse(readControl(root, "quotas")).map(({ name, used }) => [name, used]);
  t.same(Object.fromEntries(used), { lifted: 0, kept: 2 * MiB });
});

mountTest("a writer that no quota can limit does not slip in while one is being set", async (t) => {
  const { directory: root, serverPid } = await mountFor(t, ["-o", "reserve=off"]);
  for (const path of ["web/early", "web/late", "box"]) fs.mkdirSync(`${root}/${path}`, { recursive: true });
  await populate(`${root}/web/late`, 50_000);
  const fd = fs.openSync(`${root}/open`, O.RDWR | O.CREAT);
  t.teardown(() => fs.closeSync(fd));
  fs.renameSync(`${root}/open`, `${root}/box/open`);
  // The move is queued behind the quota, whose first slice passes `early` and no more than a part of `late`.
  const script = `import errno, os, re, signal, sys, threading
os.chdir(sys.argv[1])
control, server, early = os.open(".mmapfs/quotas", os.O_WRONLY), int(sys.argv[2]), os.open("web/early", os.O_PATH)
def queued(name, call):
    def report():
        try: call(); outcome = "ok"
        except OSError as error: outcome = errno.errorcode[error.errno]
        os.write(1, f"{name} {outcome}\\n".encode())
    thread = threading.Thread(target=report)
    thread.start()
    while not re.search("request_wait|fuse", open(f"/proc/self/task/{thread.native_id}/wchan").read()): pass
os.kill(server, signal.SIGSTOP)
while ") T" not in open(f"/proc/{server}/stat").read(): pass
queued("quota", lambda: os.write(control, b"4M web"))
queued("move", lambda: os.rename("box", "box", dst_dir_fd=early))
os.kill(server, signal.SIGCONT)`;
  const outcomes = await output([PYTHON, "-c", script, root, serverPid()]);
  t.match(outcomes.split("\n").sort().join(), /^(move EXDEV,quota ok|move ok,quota EBUSY)$/, "whichever is first wins");
});

for (const args of [[], ["--backing", scratch()]]) {
  mountTest(`a new quota takes no files from another, and set says what it got: ${args[0] ?? "private"}`, async (t) => {
    let mount = await mountFor(t, args);
    const set = (name, ...words) => output([MMAPFS, "set", `${mount.directory}/${name}`, ...words]);
    const allowances = () => ["small", "large", "last"].map((name) => filesOf(`${mount.directory}/${name}`));
    for (const name of ["small", "large", "last"]) fs.mkdirSync(`${mount.directory}/${name}`);
    t.equal(await set("small", "size=256M"), "");
    t.match(await set("large", "size=64G"), /large may have 393216 files, not the usual 67108864/);
    t.equal(await set("last", "size=4M"), "");
    t.same(allowances(), [262144, 393216, 4096]);
    await set("large", "size=128G");
    await set("small", "--if-unset", "size=1M");
    process.kill(mount.serverPid(), "SIGKILL");
    t.same(allowances(), [262144, 393216, 4096]);
    if (args.length === 0) return;
    await mount.stop();
    mount = await mountFor(t, args);
    t.same(allowances(), [262144, 393216, 4096], "the next mount has them too");
  });

  mountTest(
    `quotas keep the files that the last release gave them: ${args[0] ?? "private"}`,
    { needs: ["git"] },
    async (t) => {
      const old = await installed("third");
      const { directory: root } = await mountFor(t, args.length > 0 ? ["--backing", scratch()] : [], {
        command: [old.mmapfs],
      });
      const paths = ["a", "b", "new"].map((name) => `${root}/${name}`);
      for (const path of paths) fs.mkdirSync(path);
      for (const [index, size] of ["256M", "1G"].entries()) {
        await output([old.mmapfs, "set", paths[index], `size=${size}`]);
      }
      const before = paths.slice(0, 2).map(filesOf);
      await install(old.directory);
      await output([MMAPFS, "reload", root]);
      await output([MMAPFS, "set", paths[2], "size=64G"]);
      t.same([before, paths.slice(0, 2).map(filesOf)], [[104857, 419430], before]);
    },
  );
}

mountTest("a file with several names follows them from one quota to another", async (t) => {
  const backing = scratch();
  const { directory: root } = await mountFor(t, ["--backing", backing]);
  const set = (name, size) => output([MMAPFS, "set", `${root}/${name}`, `size=${size}`]);
  const used = () => JSON.parse(readControl(root, "quotas")).map((quota) => quota.used / MiB);
  await output([
    "sh",
    "-ec",
    "mkdir -p a/d b; truncate -s 1M a/d/f; truncate -s 2M a/both; ln a/d/f a/d/g; ln a/both b",
  ], { cwd: root });
  for (const name of ["a", "b"]) await set(name, "10M");
  t.same(used(), [3, 0]);
  fs.renameSync(`${backing}/a/d`, `${backing}/b/d`);
  t.ok(await until(() => used().join() === "2,1"), "when its directory is moved behind the mount");
  await set("a", "none");
  t.same(used(), [3]);
});

mountTest("such a file keeps its quota through a reload, in whichever order its names are read", async (t) => {
  const { directory: root } = await mountFor(t);
  const used = () => Object.fromEntries(JSON.parse(readControl(root, "quotas")).map((it) => [it.name, it.used / MiB]));
  const script = "mkdir a b c; truncate -s 1M b/f; ln b/f a; ln b/f c; truncate -s 2M a/g";
  await output(["sh", "-ec", script], { cwd: root });
  for (const name of ["b", "a", "c"]) await output([MMAPFS, "set", `${root}/${name}`, "size=10M"]);
  await output([MMAPFS, "reload", root]);
  t.same(used(), { a: 2, b: 1, c: 0 });
  for (const name of ["a", "b"]) fs.unlinkSync(`${root}/${name}/f`);
  t.same(used(), { a: 2, b: 0, c: 1 });
});

mountTest(
  "a new quota binds new names before it has reached their depth, and no renaming holds it up",
  async (t) => {
    const { directory: root } = await mountFor(t);
    fs.mkdirSync(`${root}/web/a/deep`, { recursive: true });
    fs.mkdirSync(`${root}/web/b`);
    fs.writeFileSync(`${root}/outside`, "");
    fs.linkSync(`${root}/outside`, `${root}/web/a/deep/second`);
    fs.writeFileSync(`${root}/stranger`, "");
    await populate(`${root}/web/b`, 50_000);
    const script = `import errno, os, sys, threading
os.chdir(sys.argv[1])
control = os.open(".mmapfs/quotas", os.O_WRONLY)
setting = threading.Thread(target=lambda: print("set", os.write(control, b"64M web")))
setting.start()
while os.statvfs("web").f_blocks == os.statvfs(".").f_blocks: pass
try: os.rename("stranger", "web/a/deep/x"); outcome = "ok"
except OSError as error: outcome = errno.errorcode[error.errno]
os.link("web/a/deep/second", "web/a/deep/third")
unnamed = os.open("web/a/deep", os.O_TMPFILE | os.O_RDWR)
os.rename("web", "moved")
while setting.is_alive(): os.rename("moved/b", "moved/a/deep/b"); os.rename("moved/a/deep/b", "moved/b")
os.link(f"/proc/self/fd/{unnamed}", "moved/named", src_dir_fd=unnamed)
print(outcome)`;
    t.equal(await output([PYTHON, "-c", script, root]), "set 7\nEXDEV");
    const { files, ffree } = fs.statfsSync(`${root}/moved`);
    t.equal(files - ffree, 50_008, "four directories, the many, three names of one file, and the one that had none");
  },
);

mountTest("directories that change places behind the mount form no circle", async (t) => {
  const backing = scratch();
  const { directory: root, stats } = await mountFor(t, ["--backing", backing, "-o", "freeze=first-map,watchdog=2s"]);
  const script = `import mmap, os, sys
os.makedirs("a/b/c"); os.chdir("a/b/c"); fd = os.open("f", os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 1); mmap.mmap(fd, 1)
os.rename(sys.argv[1] + "/a/b", sys.argv[1] + "/b"); os.rename(sys.argv[1] + "/a", sys.argv[1] + "/b/c/a")
os.path.exists("a")
os.ftruncate(fd, 0)`;
  t.match(await run([PYTHON, "-c", script, backing], { cwd: root }), { code: 1, stderr: /PermissionError/ });
  t.same([stats().counters.starts, fs.readdirSync(`${root}/b/c`).sort()], [1, ["a", "f"]]);
});

mountTest("unlink=maker finds the one guarded file in a large directory", async (t) => {
  const { directory: root } = await mountFor(t, ["-o", "unlink=maker"]);
  await output(["mkdir", `${root}/d`]);
  await populate(`${root}/d`, 3000);
  const p = await probeFor(t);
  await p.make(`${root}/d/last`, 0);
  t.match(await run(["mv", `${root}/d`, `${root}/e`]), { code: 1, stderr: /not permitted/ });
  await p.end();
  t.match(await run(["mv", `${root}/d`, `${root}/e`]), { code: 0 });
});

mountTest("a flock that a mapping keeps holds beside another user's many, which cost an open one reading", {
  needs: ["strace"],
}, async (t) => {
  const { directory: root, serverPid } = await mountFor(t);
  const [holder, visitor] = [await probeFor(t), await probeFor(t)];
  const fd = await holder.make(`${root}/mine`, PAGE);
  const address = await holder.map(fd, PAGE);
  await holder.flock(fd, LOCK.EX);
  await holder.close(fd);
  const neighbour = await probeFor(t, { user: ALICE });
  await neighbour.close(await neighbour.make(`${root}/theirs`, PAGE));
  const own = [];
  for (let n = 0; n < 500; n++) own.push(await neighbour.open(`${root}/theirs`, O.RDWR));
  for (const each of own) {
    await neighbour.flock(each, LOCK.SH);
    await neighbour.map(each, PAGE);
  }
  for (const each of own) await neighbour.close(each);
  const tracer = start(["strace", "-f", "-e", "trace=openat", "-p", serverPid()]);
  await until(() => tracer.output.stderr.includes("attached"));
  const theirs = await visitor.open(`${root}/theirs`, O.RDONLY);
  t.equal(await visitor.flock(theirs, LOCK.EX | LOCK.NB), "EAGAIN");
  tracer.kill();
  t.equal((await tracer.ended).stderr.match(/\/maps"/g).length, 3, "the visitor's twice, and the locker's once");
  const tries = async () => {
    const mine = await visitor.open(`${root}/mine`, O.RDWR);
    return [await visitor.flock(mine, LOCK.EX | LOCK.NB), await visitor.close(mine)][0];
  };
  t.same([await tries(), await tries()], ["EAGAIN", "EAGAIN"]);
  await holder.munmap(address, PAGE);
  await neighbour.end();
  t.same([await tries(), await visitor.flock(theirs, LOCK.EX | LOCK.NB)], [0, 0]);
});

test("a reading that times out ends no lock", async (t) => {
  const ended = [];
  const locks = new ClosedLocks(({ pid }) => ended.push(pid));
  for (const pid of [1, 2]) locks.add({ row: 0, isExclusive: false, pid });
  await locks.verify((pid) => Promise.resolve(pid === 1 ? "not-found" : "timed-out"));
  t.same([ended, locks.first.pid, locks.isUnverified], [[1], 2, true]);
});
