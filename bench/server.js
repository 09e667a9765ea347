/** What a server costs to start and to keep. */
import * as fs from "node:fs";
import { MODES, mountFor } from "../tests/support/mounts.js";
import { ALICE, DENO, MMAPFS, output, residentMiB, scratch, sleep, start, until } from "../tests/support/processes.js";
import { clientOn } from "./subjects.js";
import { digits, interleave, printTable, target, time, withTeardown } from "./support.js";

const IDLE_MILLISECONDS = 5000;

const cpuMilliseconds = (pid) =>
  fs.readdirSync(`/proc/${pid}/task`).reduce(
    (sum, task) => sum + parseInt(fs.readFileSync(`/proc/${pid}/task/${task}/schedstat`, "utf8")),
    0,
  ) / 1e6;

function script(text) {
  const path = `${scratch()}/script.js`;
  fs.writeFileSync(path, text);
  return [DENO, "run", "--no-config", path];
}

async function benchStart() {
  const timed = (command, options) => async () => {
    const before = performance.now();
    await output(command, options);
    return (performance.now() - before) / 1000;
  };
  const under = (options, ...command) => [MMAPFS, "run", ...options, "--", ...command];
  const medians = await interleave({
    "an empty Deno script": timed(script("")),
    "run -- true": timed(under([], "true")),
    "the same, freeze=first-map": timed(under(["-o", "freeze=first-map"], "true")),
    "the same, qshrmemctl=0": timed(under(["-o", "qshrmemctl=0"], "true")),
    "the same, no root": timed(under([], "true"), { user: ALICE }),
    "run -- touch /dev/shm/a": timed(under([], "touch", "/dev/shm/a")),
  }, 15);
  const base = medians["an empty Deno script"];
  printTable(
    "Start, warm",
    ["command", "time", "ratio"],
    Object.entries(medians).map(([name, seconds]) => [name, time(seconds), digits(seconds / base)]),
  );
  target("run -- true, to an empty Deno script", medians["run -- true"] / base, 4);
}

async function benchIdle(t) {
  const empty = start(script("setTimeout(() => {}, 600_000)"));
  t.teardown(() => empty.kill());
  const mounts = {
    "mmapfs": await mountFor(t),
    "freeze=first-map": await mountFor(t, ["-o", "freeze=first-map"]),
    "qshrmemctl=0": await mountFor(t, ["-o", "qshrmemctl=0"]),
    "no root": await mountFor(t, [], MODES["no root"]),
    "fuse-native": await mountFor(t, [], MODES["fuse-native"]),
  };
  for (const { directory, user } of Object.values(mounts)) {
    await clientOn(directory, { user, env: { ONLY_READS: "1" } })("cycle");
  }
  // V8 tidies its heap once, some seconds after it goes idle.
  await sleep(15_000);
  const cpu = () =>
    Object.values(mounts).map(({ serverPid, child }) => cpuMilliseconds(serverPid()) + cpuMilliseconds(child.pid));
  const before = cpu();
  await sleep(IDLE_MILLISECONDS);
  const used = cpu().map((total, index) => total - before[index]);
  const above = (pid) => residentMiB(pid) - residentMiB(empty.pid);
  const rows = Object.entries(mounts).map((
    [name, { serverPid, child }],
    index,
  ) => [
    name,
    `${used[index].toFixed(1)} ms`,
    ...[serverPid(), child.pid].map((pid) => `+${above(pid).toFixed(0)} MiB`),
  ]);
  printTable(`Idle after use, beside an empty Deno process of ${residentMiB(empty.pid).toFixed(0)} MiB`, [
    "mount",
    "CPU in 5 s",
    "server",
    "supervisor",
  ], rows);
  target("an idle server's MiB above an empty Deno", above(mounts.mmapfs.serverPid()), 40);
  target("an idle mount's CPU, ms in 5 s", Math.round(used[0]), 0);
}

async function benchProcesses(t) {
  const client = clientOn((await mountFor(t, ["-o", "freeze=first-map"])).directory);
  const crowded = async () => {
    const crowd = start(["sh", "-c", "exec 3<&0; for i in $(seq 1000); do cat <&3 & done; echo; wait"]);
    await until(() => crowd.output.stdout);
    await sleep(200);
    const seconds = await client("resize");
    crowd.stdin.end();
    await crowd.ended;
    return seconds;
  };
  const medians = await interleave({ few: () => client("resize"), crowded }, 5);
  target("a resize under freeze, with 1,000 more processes", medians.crowded / medians.few, 1.1);
}

export async function benchServer() {
  await benchStart();
  await withTeardown(benchIdle);
  await withTeardown(benchProcesses);
}
