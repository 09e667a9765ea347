/** An object's life beside bindfs and an earlier release: its time, the server's CPU, and its time on a busy machine. */
import { installed } from "../tests/support/installs.js";
import { mountFor } from "../tests/support/mounts.js";
import { output, scratch, start } from "../tests/support/processes.js";
import { clientOn, onTmpfs } from "./subjects.js";
import { cpuOf, interleave, printTable, ratioCell, ratioOf, running, target, time, withTeardown } from "./support.js";

const [LIVES, WARM_UP, ROUNDS, BUSY_LOOPS] = [1500, 12_000, 21, 4];
const EARLIER = "1c62d55";

async function subjectsFor(t) {
  const mounted = async (how) => {
    const { directory, serverPid } = await mountFor(t, [], how);
    return { directory, pid: serverPid() };
  };
  const directory = scratch();
  await output(["bindfs", onTmpfs(t), directory]);
  t.teardown(() => output(["umount", directory]));
  return {
    mmapfs: await mounted(),
    [EARLIER]: await mounted({ command: [(await installed("second")).mmapfs] }),
    bindfs: { directory, pid: await output(["pgrep", "--full", `^bindfs .* ${directory}$`]) },
  };
}

export function benchLife() {
  return withTeardown(async (t) => {
    const subjects = Object.entries(await subjectsFor(t));
    const each = (make) => Object.fromEntries(subjects.map(([name, it]) => [name, make(it)]));
    const clients = each(({ directory }) => clientOn(directory));
    await interleave(running(clients, ["cycles", WARM_UP]), 1);
    const quiet = await interleave(running(clients, ["cycles", LIVES]), ROUNDS);
    const cpu = await interleave(
      each(({ directory, pid }) => async () => {
        const before = cpuOf(pid);
        await clientOn(directory)("cycles", LIVES);
        return (cpuOf(pid) - before) / LIVES;
      }),
      ROUNDS,
    );
    for (let count = 0; count < BUSY_LOOPS; count++) {
      const loop = start(["sh", "-c", "while :; do :; done"]);
      t.teardown(() => loop.kill() && loop.ended);
    }
    const busy = await interleave(running(clients, ["cycles", LIVES]), ROUNDS);
    const rows = [
      ["time", quiet, EARLIER, 1],
      ["time", quiet, "bindfs", 0.6],
      ["the server's CPU", cpu, "bindfs", 1],
      ["time, with four busy loops", busy, "bindfs", 1],
    ].map(([what, medians, peer, most]) => {
      target(`an object's life: ${what}, to ${peer}`, ratioOf(medians, "mmapfs", peer), most);
      return [what, time(medians.mmapfs), peer, ratioCell(medians, "mmapfs", peer)];
    });
    printTable("An object's life on root's mount", ["measure", "mmapfs", "peer", "ratio"], rows);
  });
}
