/** ls, top, events, metrics, --debug, doctor and explain. */
import * as fs from "node:fs";
import { SYSTEMS } from "../support/model.js";
import { mountTest, test } from "../support/harness.js";
import { MODES, mountFor, readControl } from "../support/mounts.js";
import { CONTIG, MiB, O, PAGE, PRIVATE, probeFor, READ } from "../support/probe.js";
import { ALICE, MMAPFS, output, run, scratch, start, until } from "../support/processes.js";
import { terminalFor } from "../support/terminal.js";

const ESCAPE = "\x1b";

async function busyMount(t, how) {
  const mount = await mountFor(t, ["-o", "freeze=first-map,pool=ram=128K"], how);
  const p = await probeFor(t, { kind: "typed", root: mount.directory, user: mount.user });
  const fd = await p.make(`${mount.directory}/frames`, MiB);
  await p.store(await p.map(fd, MiB), 1);
  await p.map(fd, PAGE, READ, PRIVATE, PAGE);
  await p.make(`${mount.directory}/evil${ESCAPE}[2J\u009b`, 5);
  const block = await p.map(await p.typed("ram", O.RDWR, CONTIG), 16 * PAGE);
  await p.munmap(block + 4 * PAGE, 4 * PAGE);
  return { ...mount, p, fd, pid: await p.pid() };
}

for (const mode of ["passthrough", "no root"]) {
  mountTest(`ls shows size, memory, owner, freezing and mappers, and a map of each pool: ${mode}`, async (t) => {
    const { directory, user, pid } = await busyMount(t, MODES[mode]);
    const json = await output([MMAPFS, "ls", directory, "--json"], { user });
    const [evil, frames] = JSON.parse(json);
    t.match(evil, { name: `evil${ESCAPE}[2J\u009b`, size: 5, frozen: false, uid: user ?? 0 });
    t.match(frames, { name: "frames", size: MiB, frozen: true });
    t.same(frames.mappers.map((mapper) => [mapper.pid, mapper.permissions, mapper.offset]).sort(), [
      [pid, "r--p", PAGE],
      [pid, "rw-s", 0],
    ]);
    const text = await output([MMAPFS, "ls", directory], { user });
    t.match(
      text,
      new RegExp(
        `^frames +1 MiB +${user ? "1 MiB +nobody" : "4 KiB +root"} +0644 +yes +.*probe\\[${pid}\\] rw shared`,
        "m",
      ),
    );
    t.match(text, /^evil\\x1b\[2J\\u009b +5 B .* no +-$/m);
    t.match(text, /^ram +128 KiB +38% +64 KiB +20% +\[████····████████················\]$/m);
    t.notMatch(text + json, /[^\n\P{Cc}]/u, "no colour in a pipe, and no control character");
  });
}

mountTest("on a terminal, ls has colour, and top is live until q", { needs: ["tmux"] }, async (t) => {
  const { directory, p } = await busyMount(t);
  t.match(await (await terminalFor(t, [MMAPFS, "ls", directory])).shows(/ended with 0/), `${ESCAPE}[36myes`);
  const top = await terminalFor(t, [MMAPFS, "top", directory, "--interval", "100ms"]);
  await top.shows(/2 objects[^]*POOL[^]*frames/);
  await p.make(`${directory}/late`, PAGE);
  await top.shows(/3 objects[^]*late/);
  await top.type("q");
  t.notMatch(await top.shows(/ended with 0/), /frames/, "the screen is given back");
  t.match(await output([MMAPFS, "top", directory]), /3 objects/);
  t.match(JSON.parse(await output([MMAPFS, "top", directory, "--json", "--once"])), {
    stats: { mode: "passthrough" },
    pools: [{ name: "ram" }],
  });
});

mountTest("events streams each refusal with its process, object and rule, until the mount ends", async (t) => {
  const { directory, p, fd, pid, stop } = await busyMount(t);
  await p.ftruncate(fd, 0);
  const [text, json] = [[], ["--json"]].map((flags) => start([MMAPFS, "events", directory, ...flags]));
  await until(() => text.output.stdout && json.output.stdout);
  await p.map(await p.typed("ram", O.RDWR, CONTIG), MiB);
  await until(() => [text, json].every(({ output }) => output.stdout.includes("pool-room")));
  await stop();
  t.match(await text.ended, {
    code: 0,
    stdout: new RegExp(
      `^\\S+ probe\\[${pid}\\] /frames: resize to 0 B: EPERM, it has been mapped \\(freeze=first-map\\)\n[^\n]*\n$`,
    ),
  });
  t.match((await json.ended).stdout.trim().split("\n").map((line) => JSON.parse(line)), [
    { sequence: 1, pid, object: "/frames", errno: "EPERM", rule: "freeze=first-map" },
    { sequence: 2, pid, object: "pool ram", errno: "ENOMEM", call: /^mmap\(length=1048576/ },
  ]);
});

mountTest("the counters are in Prometheus's text format", async (t) => {
  const { directory, p, fd } = await busyMount(t);
  await p.ftruncate(fd, 0);
  const lines = readControl(directory, "metrics").trimEnd().split("\n");
  t.same(
    lines.filter((line) =>
      !/^(# HELP \w+ .+|# TYPE \w+ (counter|gauge)|mmapfs_\w+(\{\w+="[^"]*"(,\w+="[^"]*")*\})? \d+)$/.test(line)
    ),
    [],
  );
  for (
    const line of [
      "mmapfs_refusals_total 1",
      'mmapfs_requests_total{op="create"} 2',
      'mmapfs_pool_free_bytes{pool="ram"} 81920',
    ]
  ) t.ok(lines.includes(line), line);
});

mountTest("--debug prints one line a request", async (t) => {
  const { directory, stats, stop } = await mountFor(t, ["--debug"]);
  fs.writeFileSync(`${directory}/a\nb`, "x");
  const { requests } = stats().counters;
  const lines = (await stop()).stderr.trimEnd().split("\n");
  t.ok(
    lines.length >= requests && lines.every((line) => /^\d+ [A-Z_\d]+ node=\d+ pid=\d+ uid=\d+ .*-> \w+$/.test(line)),
  );
  t.equal(lines.filter((line) => / CREATE .*"a\\nb" -> ok$/.test(line)).length, 1);
});

mountTest("doctor says which mode a mount will get, and how to get a better one", async (t) => {
  const names = ["kernel", "/dev/fuse", "privileges", "fusermount3", "user namespaces", "cc", "glibc", "mounting"];
  const report = JSON.parse(await output([MMAPFS, "doctor", "--json"]));
  t.same([report.mode, report.checks.map(({ name }) => name)], [(await mountFor(t)).stats().mode, names]);
  t.match(
    await output([MMAPFS, "doctor"], { user: ALICE }),
    /^`mmapfs run` works.*\nYou will get page-cache mode.*mount as root[^]*privileges +no/,
  );
  const bare = [
    "unshare",
    "--mount",
    "sh",
    "-ec",
    'mount -t tmpfs none /dev; touch /dev/null; CC=/no/cc exec "$@"',
    "sh",
  ];
  t.match(await run([...bare, MMAPFS, "doctor"], { env: { XDG_CACHE_HOME: scratch() } }), {
    code: 1,
    stdout: /^`mmapfs run` does not work yet.*apt install gcc.*\nYou cannot mount yet[^]*modprobe fuse/,
  });
});

test("explain gives each system's answer and reason side by side", async (t) => {
  const explain = async (line) => JSON.parse(await output([MMAPFS, "explain", "--json", ...line.split(" ")]));
  const shown = ["linux", "cxux", "ibmi", "qnx", "riscos", "darwin", "linux-2.3", "macos", "freebsd", "qnx8"];
  const answers = async (line) =>
    (await explain(line)).filter(({ system }) => shown.includes(system)).map(({ errno }) => errno ?? "ok").join(" ");
  t.same((await explain("--size 8K")).map(({ system }) => system), SYSTEMS);
  t.equal(await answers("--size 8K --length 12K"), "ok ENXIO ENXIO ENXIO EINVAL ok ok ok ok ENXIO");
  t.equal(await answers("--offset 100 --length 1"), "EINVAL EINVAL EINVAL EINVAL EINVAL ok EINVAL EINVAL ok EINVAL");
  t.equal(await answers("--kind device --prot PROT_READ --open r"), "ok ENODEV ENODEV ok ok ok EACCES ENODEV ok ok");
  t.equal(await answers("--flags MAP_SHARED|MAP_ANON"), "ok EINVAL EINVAL ok EINVAL ok EINVAL ok ok ok");
  t.equal(await answers("ftruncate --length 0 --profile cxux --profile=linux"), "EPERM ok");
  t.equal(await answers("mprotect --qshrmemctl 0 --profile ibmi"), "EACCES");
  t.match(
    await output([MMAPFS, "explain", "--flags", "private"]),
    /^cxux +ENOTSUP +no-private +MAP_PRIVATE is not supported \[CX\/UX/m,
  );
  for (const bad of [["--prot", "reed"], ["--length", "x"], ["--kind", "fiel"], ["mmpa"], ["--profile", "x"]]) {
    t.match(await run([MMAPFS, "explain", ...bad]), { stdout: /^$/, stderr: /^mmapfs: [^\n]*\n$/ });
  }
});
