/**
 * How much of a busy sender's time it would, if killed, free the lock of a namesake in another pid namespace. The sender
 * is stopped at random moments, and counts as exposed if its `list_op_pending` names a lock that the other can take.
 * Usage: exposure.js [SAMPLES] [MODULE]
 */
import * as fs from "node:fs";
import { compile, output, ROOT, start } from "../support/processes.js";
import { scriptOf } from "../support/runtimes.js";

const [samples = 20_000, module = `${ROOT}/dist/mod.js`] = process.argv.slice(2);
const LOOPS = {
  queue: "queue.send(message); queue.receive();",
  mutex: "mutex.lock().unlock();",
};
for (const [name, loop] of Object.entries(LOOPS)) {
  const script = scriptOf(
    `const [queue, mutex, message] = [Queue.open("/exposure"), Mutex.open("/exposure-lock"), new Uint8Array(64)];
    queue.send(message); console.log(); for (;;) { ${loop} }`,
  );
  const peers = [0, 1].map(() => start(["unshare", "--pid", "--kill-child", process.execPath, script, module]));
  await Promise.all(peers.map(({ stdout }) => new Promise((resolve) => stdout.once("data", resolve))));
  const pid = fs.readFileSync(`/proc/${peers[0].pid}/task/${peers[0].pid}/children`, "utf8");
  const exposed = await output([await compile("tests/programs/sample_pending.c"), pid, samples]);
  console.log(`${name}: ${(100 * exposed / samples).toFixed(2)}% of ${samples} samples`);
  for (const peer of peers) peer.kill("SIGKILL");
}
