/** One user cannot spoil a mount for the others. */
import * as fs from "node:fs";
import { mountTest } from "../support/harness.js";
import { install, installed } from "../support/installs.js";
import { eventsOf, isMounted, mountFor, readControl } from "../support/mounts.js";
import { MiB, O, PAGE, probeFor, RW } from "../support/probe.js";
import {
  ALICE,
  BOB,
  compile,
  isRunning,
  MMAPFS,
  output,
  PYTHON,
  python,
  run,
  scratch,
  start,
  until,
} from "../support/processes.js";

const O_PATH = 0o10000000;

async function tenant(root, name, size = "4M") {
  await output(["install", "-d", "-m", "1777", `${root}/${name}`]);
  await output([MMAPFS, "set", `${root}/${name}`, `size=${size}`]);
  return `${root}/${name}`;
}

/** Repeats a Python statement in a directory until ENOSPC, and gives how often it succeeded. */
const fill = async (directory, statement, user = ALICE) =>
  Number(
    await python(
      `import errno, os, struct, sys
os.chdir(sys.argv[1])
acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in [(1, 7, -1), *((2, 7, 9 + id) for id in range(500)), (4, 7, -1), (16, 7, -1), (32, 7, -1)])
try:
  for n in range(6000): ${statement}
except OSError as error:
  assert error.errno == errno.ENOSPC, error
print(n)`,
      [directory],
      { user },
    ),
  );

const WAYS = {
  "O_PATH": [
    `os.close(os.open("x", os.O_CREAT)); os.truncate("x", 1 << 20); os.open("x", os.O_PATH); os.unlink("x")`,
    4,
    4,
  ],
  "symlinks": [`os.symlink("x" * 4000, f"s{n}")`, 1024, 1024],
  "attributes": [`os.mknod(f"a{n}"); os.setxattr(f"a{n}", "user.x", bytes(60000))`, 60, 70],
  "ACLs": [`os.mknod(f"a{n}"); os.setxattr(f"a{n}", "system.posix_acl_access", acl)`, 800, 830],
  "inherited ACLs": [
    `n or (os.mkdir("d"), os.setxattr("d", "system.posix_acl_default", acl)); os.mknod(f"d/{n}")`,
    800,
    830,
  ],
  "empty files": [`os.mknod(f"e{n}")`, 4000, 4096],
};

mountTest("a quota counts everything that its tenant makes the mount hold", async (t) => {
  const { directory: root, serverPid } = await mountFor(t);
  for (const [name, [statement, least, most]] of Object.entries(WAYS)) {
    const directory = await tenant(root, name);
    const count = await fill(directory, statement);
    t.ok(count >= least && count <= most, `${name}: ${count}`);
    process.kill(serverPid(), "SIGKILL");
    if (name !== "O_PATH") {
      t.ok(
        await fill(directory, statement.replaceAll("{n}", "again{n}").replace("n or", "1 or")) <= 1,
        "a new server counts the same",
      );
    }
    await output(["find", directory, "-mindepth", "1", "-delete"]);
    t.equal(await output(["stat", "-fc", "%f %d", directory]), "1024 4095", "and all of it comes back");
  }
  const small = await mountFor(t, ["-o", "size=4M"]);
  t.equal(await fill(small.directory, WAYS.O_PATH[0]), 4, "the mount's own size counts it too");
});

mountTest("one tenant cannot use up another's inodes", async (t) => {
  const { directory: root } = await mountFor(t, ["-o", "nr_inodes=1000"]);
  const [a, b] = [await tenant(root, "a"), await tenant(root, "b")];
  for (const way of ["attributes", "empty files"]) await fill(a, WAYS[way][0]);
  t.equal(await fill(b, WAYS["empty files"][0], BOB), 249);
});

mountTest("a directory that the last release let past its quota keeps what it has", { needs: ["git"] }, async (t) => {
  const old = await installed("second");
  const { directory: root } = await mountFor(t, [], { command: [old.mmapfs] });
  const directory = await tenant(root, "a");
  await python(`import os\nfor n in range(2000): os.symlink("x" * 4000, f"${directory}/{n}")`);
  await install(old.directory);
  await output([MMAPFS, "reload", root]);
  await output([MMAPFS, "set", directory, "size=4M"]);
  t.same([fs.readdirSync(directory).length, await fill(directory, `os.symlink("x" * 4000, "more")`)], [2000, 0]);
});

mountTest("an ACL is enforced or refused, on every kind of mount", { needs: ["acl", "git"] }, async (t) => {
  const first = await installed("first");
  const backings = [scratch(), scratch()];
  const upgraded = await mountFor(t, ["--backing", backings[0]], { command: [first.mmapfs] });
  const oldServer = upgraded.serverPid();
  await install(first.directory);
  process.kill(oldServer, "SIGKILL");
  const plain = await mountFor(t, ["--backing", backings[1], "-o", "xattr=off"]);
  for (const [index, { directory: root }] of [upgraded, plain].entries()) {
    const script =
      `echo x >f; echo x >g; mkdir -m 777 d; echo x >d/f; setfacl -m u:${ALICE}:- f d; setfacl -m g:${ALICE}:- g`;
    await output(["sh", "-ec", script], { cwd: backings[index] });
    const tries = (user, where) =>
      output([
        "sh",
        "-c",
        'for try in "cat f" "cat g" "cat d/f" "ls d" "mkdir d/$$"; do $try >/dev/null 2>&1; echo $?; done',
      ], { user, cwd: where });
    for (const user of [ALICE, BOB]) t.equal(await tries(user, root), await tries(user, backings[index]));
    t.match(await run(["setfacl", "-m", `u:${BOB}:-`, `${root}/d/f`]), { code: 1, stderr: /not supported/ });
  }
});

mountTest(
  "nothing that a user puts in a backing directory stops the mount, or forges a quota",
  { needs: ["git"] },
  async (t) => {
    const backing = scratch();
    fs.chmodSync(backing, 0o1777);
    const old = await mountFor(t, ["--backing", backing], { command: [(await installed("second")).mmapfs] });
    fs.mkdirSync(`${old.directory}/kept`);
    fs.chownSync(`${old.directory}/kept`, ALICE, ALICE);
    await output([MMAPFS, "set", `${old.directory}/kept`, "size=4M"]);
    await old.stop();
    const args = ["--backing", backing, "-o", "freeze=first-map"];
    const mount = await mountFor(t, args);
    await python(
      `import os
os.chdir("${backing}")
for n in range(100): os.mknod(f"f{n}"); os.setxattr(f"f{n}", "user.mmapfs.state", b"junk")
for name, value in ("forged", b"4096"), ("junk", b"-1"): os.mkdir(name); os.setxattr(name, "user.mmapfs.quota", value)
os.removexattr("kept", "user.mmapfs.quota")
for n in range(1000): os.mkdir("d"); os.chdir("d")`,
      [],
      { user: ALICE },
    );
    t.teardown(() => output(["rm", "-r", `${backing}/d`]));
    const holds = async ({ directory, child }) => {
      t.throws(() => fs.truncateSync(`${directory}/f7`, 1), { code: "EPERM" }, "the file counts as mapped");
      t.match(JSON.parse(readControl(directory, "quotas")), { length: 1, 0: { name: "kept", size: 4 * MiB } });
      t.equal((await until(() => child.output.stderr.match(/unreadable/g))).length, 1);
    };
    await output([MMAPFS, "reload", mount.directory]);
    await holds(mount);
    await mount.stop();
    await holds(await mountFor(t, args));
  },
);

mountTest("a maker's exec does not stop a mount in page-cache mode", async (t) => {
  const { directory: root, stats } = await mountFor(t, [
    "-o",
    "passthrough=off,orphans=reap-exited,unlink=maker,grace=50ms,watchdog=2s",
  ]);
  const p = await probeFor(t);
  for (let round = 0; round < 3; round++) {
    const fd = await p.make(`${root}/${round}`, 32 * MiB);
    await p.store(await p.map(fd, 32 * MiB, RW), 1, 32 * MiB);
    const others = run(["sh", "-c", `for i in $(seq 40); do rm -f ${root}/0; done`]);
    await Promise.all([p.exec(), others]);
  }
  t.same([stats().counters.starts, fs.readdirSync(root).length], [1, 3]);
});

mountTest("the watchdog leaves a server alone while it loads many objects", async (t) => {
  const { directory: root, serverPid, child } = await mountFor(t, ["-o", "watchdog=100ms"]);
  await output([await compile("bench/client.c"), "populate", root, 60_000]);
  const before = child.output.stderr.length;
  process.kill(serverPid(), "SIGKILL");
  await output(["touch", `${root}/a`]);
  t.notMatch(child.output.stderr.slice(before), /could not start/);
});

mountTest("a server ends with its supervisor, also after it has made a file for another user", async (t) => {
  const mount = await mountFor(t);
  await output(["touch", `${mount.directory}/a`], { user: ALICE });
  await mount.killAll();
  await mountFor(t, [], { directory: mount.directory });
  t.ok(isMounted(mount.directory));
});

mountTest("unlink=maker covers sockets, fifos, symlinks and directories", async (t) => {
  const { directory: root } = await mountFor(t, ["-o", "unlink=maker"]);
  const script = `import os, socket
os.mkfifo("fifo"); os.symlink("fifo", "link"); os.mkdir("directory"); os.mkdir("other"); socket.socket(socket.AF_UNIX).bind("socket")
print(flush=True); input()`;
  const maker = start([PYTHON, "-c", script], { cwd: root });
  t.teardown(() => maker.kill());
  await until(() => maker.output.stdout);
  const sweep = () => run(["sh", "-c", "mkdir new; mv -T new directory; rm -rf ./*; ls"], { cwd: root });
  t.equal((await sweep()).stdout, "directory\nfifo\nlink\nother\nsocket\n");
  await output([MMAPFS, "rm", `${root}/other/`, `${root}/link`]);
  t.match(eventsOf(root).at(-1), { rule: "unlink=maker" });
  maker.stdin.end("\n");
  await until(() => !isRunning(maker.pid));
  t.equal((await sweep()).stdout, "");
});

mountTest("ls and top show unlinked objects with their holders, within 80 columns", async (t) => {
  const { directory: root } = await mountFor(t);
  const p = await probeFor(t);
  const [mapped, pid] = [await p.make(`${root}/mapped`, 48 * MiB), await p.pid()];
  await p.map(mapped, PAGE);
  await p.close(await p.make(`${root}/held`, MiB));
  await p.open(`${root}/held`, O_PATH | O.RDONLY);
  await p.close(mapped);
  for (const name of ["mapped", "held"]) await p.unlink(`${root}/${name}`);
  fs.writeFileSync(`${root}/start-${"n".repeat(200)}-end`, "");
  for (const command of ["ls", "top"]) {
    const text = await output([MMAPFS, command, root]);
    t.match(text, new RegExp(`^mapped \\(deleted\\) +48 MiB .* probe\\[${pid}\\] rw shared$`, "m"));
    t.match(text, new RegExp(`^held \\(deleted\\) +1 MiB .* probe\\[${pid}\\] open$`, "m"));
    t.ok(/^start-n+…n+-end .*/m.exec(text)[0].length <= 80 && /^NAME.*/m.exec(text)[0].length <= 80);
  }
  t.match(JSON.parse(await output([MMAPFS, "ls", root, "--json"]))[0], {
    name: "held",
    unlinked: true,
    openers: [{ pid }],
  });
  t.notMatch(await output([MMAPFS, "ls", root], { user: BOB }), /deleted/);
});

mountTest("a reload or a quota that fails names the cause", { needs: ["git"] }, async (t) => {
  const copy = await installed();
  const { directory: root } = await mountFor(t, [], { command: [copy.mmapfs] });
  t.match((await run([MMAPFS, "reload", root], { user: BOB })).stderr, /it was mounted by root; run this as/);
  fs.rmSync(`${copy.directory}/fs`, { recursive: true });
  t.match((await run([MMAPFS, "reload", root])).stderr, /server_main.ts is missing/);
  const old = await mountFor(t, [], { command: [(await installed("first")).mmapfs] });
  fs.mkdirSync(`${old.directory}/a`);
  t.match((await run([MMAPFS, "set", `${old.directory}/a`, "size=1M"])).stderr, /0\.1\.0, which has no quotas/);
});

mountTest("a large reservation takes its pages once, since a second fallocate would clear them all", async (t) => {
  const backing = fs.mkdtempSync("/dev/shm/backing-");
  t.teardown(() => fs.rmSync(backing, { recursive: true }));
  const { directory } = await mountFor(t, ["--backing", backing]);
  await output(["truncate", "-s", 64 * MiB, `${directory}/large`]);
  t.equal(fs.statSync(`${backing}/large`).blocks * 512, 64 * MiB);
  // tmpfs shows a page as data once it has been cleared.
  const findData = `import os; os.lseek(os.open("${backing}/large", os.O_RDONLY), 0, os.SEEK_DATA)`;
  t.match((await run(["python3", "-c", findData])).stderr, /No such device or address/);
});
