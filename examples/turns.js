/**
 * Takes turns with turns.c at counting to 10. Node has the even numbers.
 *
 *     cc examples/turns.c -o /tmp/turns && node examples/turns.js /tmp/turns
 */
import { spawn } from "node:child_process";
import { SharedMemory } from "mmapfs";

const shm = SharedMemory.create(`/turns-${process.pid}`, 4);
const map = shm.map();
const count = map.view(Int32Array);
spawn(process.argv[2], [shm.name], { stdio: "inherit" });

for (let turn = 0; turn <= 10; turn += 2) {
  while (Atomics.load(count, 0) !== turn) await map.waitAsync(0, turn - 1);
  console.log(`node ${turn}`);
  Atomics.add(count, 0, 1);
  map.notify(0);
}
shm.unlink();
map.close();
shm.close();
