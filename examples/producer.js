/**
 * Hands frames to consumer.py with no copy.
 *
 *     node examples/producer.js /frames & python3 examples/consumer.py /frames
 *
 * The object starts with two int32 counters, the frames produced and consumed. The frame follows at byte 64.
 */
import { SharedMemory } from "mmapfs";

const [PRODUCED, CONSUMED] = [0, 1];
const [HEADER, FRAME, FRAMES] = [64, 1 << 20, 10];

const shm = SharedMemory.create(process.argv[2] ?? "/frames", HEADER + FRAME);
const map = shm.map();
const counters = map.view(Int32Array, 0, 2);
const frame = map.bytes.subarray(HEADER);

for (let number = 1; number <= FRAMES; number++) {
  frame.fill(number);
  Atomics.store(counters, PRODUCED, number);
  map.notify(PRODUCED * 4);
  while (Atomics.load(counters, CONSUMED) < number) map.wait(CONSUMED * 4, number - 1);
}
shm.unlink();
