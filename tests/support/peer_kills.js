import assert from "node:assert/strict";
import { Mutex, Queue, SharedMemory } from "../../dist/mod.js";
import { ROOT, sleep, start, until } from "./processes.js";
import { seeded } from "./random.js";
import { RUNTIMES } from "./runtimes.js";
import { MOST_MESSAGES, MOST_PROCESSES, TALLY_BYTES, tallyOf } from "./tally.js";

/**
 * Keeps one process busy in each of `roles`, on any runtime and in any form, and kills one after another, or
 * terminates its worker, at a random point. Gives how many operations were verified, and how many messages were lost.
 */
export async function killPeers(t, { seed, roles, kills }) {
  assert.ok(roles.length + kills <= MOST_PROCESSES);
  const { below, pick } = seeded(seed);
  const name = `/kills-${process.pid}-${seed}`;
  const shm = SharedMemory.create(`${name}-tally`, TALLY_BYTES);
  const map = shm.map();
  const { progress, beats, seen } = tallyOf(map);
  const all = [];
  const launch = (role) => {
    const command = pick(Object.values(RUNTIMES))(`${ROOT}/tests/programs/sync_peer.js`);
    const [form, inWorker] = [pick(["blocking", "awaited", "in-place"]), pick([[], ["worker"]])];
    const child = start([...command, name, role, form, all.length, ...inWorker]);
    return all[all.length] = { id: all.length, role, child, isWorker: inWorker.length > 0 };
  };
  const kill = async ({ child }) => {
    child.kill("SIGKILL");
    assert.equal((await child.ended).stderr, "");
  };
  t.teardown(() => {
    for (const { child } of all) child.kill("SIGKILL");
    for (const handle of [shm, Queue.open(name), Mutex.open(`${name}-lock`)]) {
      handle.unlink();
      handle.close();
    }
    map.close();
  });

  const running = roles.map(launch);
  const moves = async ({ id, role, child }) => {
    const before = progress[id] + beats[id];
    const isStarved = () => role === "receive" && running.every((each) => each.role !== "send" || beats[each.id] > 0);
    await until(() => progress[id] + beats[id] !== before || child.exitCode !== null || isStarved(), `${role} ${id}`);
    assert.equal(child.output.stderr, "");
  };
  await Promise.all(running.map(moves));
  for (let round = 0; round < kills; round++) {
    await sleep(below(30));
    const [victim] = running.splice(below(running.length), 1);
    if (victim.isWorker) {
      victim.child.stdin.end();
      await until(() => victim.child.output.stdout || victim.child.output.stderr, "a worker to be terminated");
    } else await kill(victim);
    await Promise.all(running.map(moves));
    if (victim.isWorker) await kill(victim);
    running.push(launch(victim.role));
    await moves(running.at(-1));
  }

  for (const each of running) if (each.role !== "receive") await kill(each);
  const senders = all.filter(({ role }) => role === "send");
  const lost = () => {
    let missing = 0;
    for (const { id } of senders) {
      for (let number = 0; number < progress[id]; number++) missing += 1 - seen[id * MOST_MESSAGES + number];
    }
    return missing;
  };
  const killedReceivers = all.filter((each) => each.role === "receive" && !running.includes(each)).length;
  await until(() => lost() <= killedReceivers, "all but one message for each killed receiver");
  for (const each of running) await kill(each);
  return { verified: all.reduce((sum, { id, role }) => role === "send" ? sum : sum + progress[id], 0), lost: lost() };
}
