import assert from "node:assert/strict";
import { mountFor } from "./mounts.js";
import { preloadPath, PYTHON, ROOT, sleep, start, until } from "./processes.js";
import { seeded } from "./random.js";

/** The ways in which a server ends. A stopped one is left to the watchdog. */
const ENDINGS = {
  kill: ({ pid }) => process.kill(pid, "SIGKILL"),
  reload: ({ supervisor }) => process.kill(supervisor, "SIGHUP"),
  stop: ({ pid }) => process.kill(pid, "SIGSTOP"),
};

/** Ends the server again and again under two verifying loads. Gives their rounds, and the longest ms to a new server by ending. */
export async function killUnderLoad(t, kills, options = []) {
  const { directory, stats, poolInfo } = await mountFor(t, [
    "-o",
    "freeze=first-map,size=64M,pool=ram=1M,watchdog=1s",
    ...options,
  ]);
  const env = {
    MMAPFS_ROOT: directory,
    LD_PRELOAD: await preloadPath(),
  };
  const loads = ["one", "two"].map((name) =>
    start([PYTHON, `${ROOT}/tests/programs/verifying_load.py`, directory, name], { env })
  );
  t.teardown(() => loads.forEach((load) => load.kill("SIGKILL")));
  await until(() => loads.every((load) => load.output.stdout || load.exitCode !== null));
  const { below } = seeded(kills);
  const longest = { kill: 0, reload: 0, stop: 0 };
  for (let kill = 0; kill < kills && loads.every((load) => load.exitCode === null); kill++) {
    await sleep(20 + below(100));
    const [before, ending] = [stats(), ["kill", "reload", "kill", "stop"][kill % 4]];
    const killed = performance.now();
    ENDINGS[ending](before);
    await until(() => stats().pid !== before.pid);
    longest[ending] = Math.max(longest[ending], Math.round(performance.now() - killed));
  }
  const rounds = await Promise.all(loads.map(async (load) => {
    load.stdin.end();
    const { code, stdout, stderr } = await load.ended;
    assert.equal(code, 0, stderr);
    return Number(stdout.split("\n")[1]);
  }));
  const { used, inodes, openFiles, counters: { starts, faults } } = await until(
    () => stats().inodes === 1 && stats(),
    "every file to be freed",
  );
  const left = { used, inodes, openFiles, starts, faults, free: poolInfo("ram").free };
  assert.deepEqual(
    left,
    { used: 2 ** 20, inodes: 1, openFiles: 1, starts: kills + 1, faults: 0, free: 2 ** 20 },
    "nothing leaks",
  );
  return { rounds, longest };
}
