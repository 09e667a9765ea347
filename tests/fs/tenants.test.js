/** Sharing a mount: its live size, and quotas. */
import * as fs from "node:fs";
import { mountTest } from "../support/harness.js";
import { eventsOf, MODES, mountFor, readControl } from "../support/mounts.js";
import { MiB, O, PAGE, probeFor } from "../support/probe.js";
import { BOB, MMAPFS, output, run, scratch, until } from "../support/processes.js";

const O_TMPFILE = 0o20200000;
const sizes = async (path, user) =>
  (await output(["stat", "-fc", "%b %f", path], { user })).split(" ").map((pages) => pages * PAGE);

for (const options of ["size=4M", "size=4M,reserve=off", "size=0,reserve=off"]) {
  mountTest(`size is live, is never set below what is in use, and outlasts a server: ${options}`, async (t) => {
    const { directory: root, serverPid } = await mountFor(t, ["-o", options]);
    const p = await probeFor(t);
    const fd = await p.make(`${root}/a`, 0);
    await p.fallocate(fd, 0, 0, 3 * MiB);
    t.match(await run([MMAPFS, "set", root, "size=2M"]), {
      code: 1,
      stderr: /3 MiB are in use, which is more than 2 MiB/,
    });
    await output([MMAPFS, "set", root, "size=3M"]);
    t.equal(await p.fallocate(fd, 0, 0, 4 * MiB), "ENOSPC");
    await output([MMAPFS, "set", root, "size=8M"]);
    process.kill(serverPid(), "SIGKILL");
    t.same([await p.fallocate(fd, 0, 0, 6 * MiB), await p.fallocate(fd, 0, 0, 9 * MiB), await sizes(root)], [
      0,
      "ENOSPC",
      [8 * MiB, 2 * MiB],
    ]);
  });
}

for (
  const [mode, args] of [["passthrough", []], ["no root", []], ["passthrough", ["-o", "reserve=off"]], ["passthrough", [
    "--backing",
    scratch(),
  ]]]
) {
  mountTest(`a quota bounds one directory, and no name dodges it: ${mode} ${args[0] ?? ""}`, async (t) => {
    const { directory: root, user, serverPid } = await mountFor(t, args, MODES[mode]);
    const p = await probeFor(t, { user });
    await output(["mkdir", "-p", `${root}/web/deep`, `${root}/other`], { user });
    const [early, outside] = [await p.make(`${root}/web/deep/early`, MiB), await p.make(`${root}/other/a`, 0)];
    t.match(await run([MMAPFS, "set", `${root}/web`, "size=512K"], { user }), { code: 1, stderr: /1 MiB are in use/ });
    await output([MMAPFS, "set", `${root}/web/`, "size=4M"], { user });
    const [a, unnamed] = [await p.make(`${root}/web/a`, 2 * MiB), await p.open(`${root}/web`, O.RDWR | O_TMPFILE)];
    await p.unlink(`${root}/web/a`);
    process.kill(serverPid(), "SIGKILL");
    t.same(await sizes(`${root}/web/deep`, user), [4 * MiB, MiB]);
    const tooMuch = [
      await p.ftruncate(early, 3 * MiB),
      await p.pwrite(a, 3 * MiB, 1, 1),
      await p.fallocate(unnamed, 1, 0, 2 * MiB),
    ];
    t.same([...tooMuch, await p.ftruncate(outside, 16 * MiB)], ["ENOSPC", "ENOSPC", "ENOSPC", 0]);
    const moves = [["other/a", "web/b"], ["web/deep/early", "other/b"], ["web/deep/early", "b"]].map((pair) =>
      pair.map((name) => `${root}/${name}`)
    );
    for (const pair of moves) t.same([await p.rename(...pair), await p.link(...pair)], ["EXDEV", "EXDEV"]);
    t.same([await p.rename(`${root}/web/deep`, `${root}/deep`), await p.rename(`${root}/web`, `${root}/other/web`)], [
      "EXDEV",
      "EXDEV",
    ]);
    t.same([
      await p.rename(`${root}/web/deep/early`, `${root}/web/early`),
      await p.rename(`${root}/web`, `${root}/shop`),
    ], [0, 0]);
    t.same([await p.close(a), await p.ftruncate(unnamed, 3 * MiB), await p.ftruncate(early, MiB + 1)], [
      0,
      0,
      "ENOSPC",
    ]);
    await output([MMAPFS, "set", `${root}/shop`, "size=none"], { user });
    t.same([await p.ftruncate(unnamed, 8 * MiB), await p.rename(`${root}/shop/early`, `${root}/early`)], [0, 0]);
  });
}

mountTest("ls, top, the metrics and the events show a quota, and only the owner sets one", async (t) => {
  const { directory: root } = await mountFor(t);
  fs.mkdirSync(`${root}/w"eb/inner`, { recursive: true });
  await output([MMAPFS, "set", `${root}/w"eb`, "size=4M"]);
  fs.writeFileSync(`${root}/w"eb/a`, Buffer.alloc(MiB));
  t.throws(() => fs.truncateSync(`${root}/w"eb/a`, 5 * MiB));
  for (const command of ["ls", "top"]) {
    t.match(await output([MMAPFS, command, root]), /QUOTA +USED +SHARE\nw"eb\/ +4 MiB +1 MiB +25%/);
  }
  t.same(JSON.parse(await output([MMAPFS, "ls", root, "--quotas", "--json"])), [{
    name: 'w"eb',
    size: 4 * MiB,
    used: MiB,
  }]);
  t.match(readControl(root, "metrics"), 'mmapfs_quota_used_bytes{directory="w\\"eb"} 1048576\n');
  t.match(eventsOf(root).at(-1), { rule: "quota", errno: "ENOSPC" });
  for (
    const [path, setting, message, user] of [
      ['w"eb', "size=none", /only the mount's owner or root/, BOB],
      ['w"eb/inner', "size=1M", /its top-level directories/],
      ['w"eb', "grace=1s", /takes only size/],
      ['w"eb', "size=lots", /like 64M/],
      ["missing", "size=1M", /no such directory/],
    ]
  ) t.match((await run([MMAPFS, "set", `${root}/${path}`, setting], { user })).stderr, message);
  fs.rmSync(`${root}/w"eb`, { recursive: true });
  fs.mkdirSync(`${root}/w"eb`);
  t.ok(await until(() => readControl(root, "quotas") === "[]\n"), "it goes with its directory");
});

mountTest("a backing directory keeps its quotas, and counts what is put there behind the mount", async (t) => {
  const backing = scratch();
  fs.mkdirSync(`${backing}/web`);
  const first = await mountFor(t, ["--backing", backing]);
  await output([MMAPFS, "set", `${first.directory}/web`, "size=4M"]);
  await first.stop();
  const { directory } = await mountFor(t, ["--backing", backing]);
  fs.writeFileSync(`${backing}/web/a`, Buffer.alloc(MiB));
  t.same(await sizes(`${directory}/web`), [4 * MiB, 3 * MiB]);
});

mountTest("what another thread frees or takes is counted as if it were done at once", async (t) => {
  const backing = scratch();
  await output(["mount", "-t", "tmpfs", "-o", "size=100M", "small", backing]);
  t.teardown(() => output(["umount", "-l", backing]));
  for (const args of [["-o", "size=100M,reserve=off"], ["--backing", backing]]) {
    const { directory } = await mountFor(t, args);
    const p = await probeFor(t);
    for (let round = 0; round < 4; round++) {
      const fd = await p.make(`${directory}/a`, 90 * MiB);
      t.same([
        await p.fallocate(fd, 0, 0, 90 * MiB),
        await p.ftruncate(fd, MiB),
        await p.size(fd),
        await p.fallocate(fd, 0, 0, 90 * MiB),
      ], [0, 0, MiB, 0]);
      await p.close(fd);
      await p.unlink(`${directory}/a`);
    }
  }
});
