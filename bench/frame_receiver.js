/** The other end of library.js's hand-over. It looks at one byte of each page of a frame, and then answers. */
import { SharedMemory } from "../dist/mod.js";

const HEADER = 64;
const map = SharedMemory.open(process.argv[2]).map();
const counters = map.view(Int32Array, 0, 2);

function look(frame) {
  let sum = 0;
  for (let at = 0; at < frame.length; at += 4096) sum += frame[at];
  return sum;
}

process.on("message", (frame) => process.send(look(frame)));
process.send("ready");
for (let seen = 0;; seen++) {
  while (Atomics.load(counters, 0) === seen) await map.waitAsync(0, seen);
  look(map.bytes.subarray(HEADER));
  Atomics.store(counters, 1, seen + 1);
  map.notify(4);
}
