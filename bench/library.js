/** SharedMemory on Node, beside shm-typed-array, @riaskov/mmap-io and child_process IPC. */
import { fork } from "node:child_process";
import { once } from "node:events";
import { SharedMemory } from "../dist/mod.js";
import { output, ROOT } from "../tests/support/processes.js";
import { typedArray, withMmapIo } from "./peers.js";
import { digits, interleave, printTable, target, time, timeEach } from "./support.js";

const [SMALL, FRAME, HEADER] = [65536, 8 * 2 ** 20, 64];

/** Each contender gets a function of its own, so that the compiler sees one kind of array in each. */
const accessor = (words) => {
  const pass = new Function(
    "words",
    "let sum = 0; for (let i = 0; i < words.length; i++) sum = sum + (words[i] = i) | 0; return sum",
  );
  return () => timeEach(10, () => pass(words));
};

async function benchHandOver(shm) {
  const child = fork(`${ROOT}/bench/frame_receiver.js`, [shm.name], { serialization: "advanced" });
  await once(child, "message");
  const [map, frame] = [shm.map(), new Uint8Array(FRAME).fill(1)];
  const counters = map.view(Int32Array, 0, 2);
  const timed = (count, send) => async () => {
    const start = performance.now();
    for (let index = 0; index < count; index++) await send();
    return (performance.now() - start) / 1000 / count;
  };
  const announce = () => {
    const number = Atomics.add(counters, 0, 1) + 1;
    map.notify(0);
    while (Atomics.load(counters, 1) !== number) map.wait(4, number - 1);
  };
  const medians = await interleave({
    ipc: timed(5, () => {
      child.send(frame);
      return once(child, "message");
    }),
    inPlace: timed(500, announce),
    copied: timed(50, () => {
      map.bytes.set(frame, HEADER);
      return announce();
    }),
  });
  child.kill();
  return medians;
}

export async function benchLibrary() {
  const big = SharedMemory.create("/bench-frame", HEADER + FRAME);
  const words = FRAME / 4;
  const access = await interleave({
    plain: accessor(new Int32Array(words)),
    mmapfs: accessor(big.map().view(Int32Array, 0, words)),
    typedArray: accessor(typedArray.create(words, "Int32Array", "/bench-peer-frame")),
    mmapIo: accessor(new Int32Array(withMmapIo(big.name, FRAME).buffer)),
  }, 15);

  typedArray.create(SMALL, "Uint8Array", "/bench-peer");
  const opener = (...args) => async () =>
    Number(await output([process.execPath, "--expose-gc", `${ROOT}/bench/opener.js`, ...args]));
  const opening = (names) =>
    interleave(
      Object.fromEntries(["mmapfs", "typedArray", "mmapIo", "bare"].map((name) => [name, opener(name, names)])),
      11,
    );
  const [fresh, repeated] = [await opening("fresh"), await opening("repeated")];
  const handOver = await benchHandOver(big);
  for (const name of [big.name, "/bench-peer", "/bench-peer-frame"]) SharedMemory.unlink(name);

  const peers = ({ mmapfs, typedArray, mmapIo }) => [mmapfs, typedArray, mmapIo].map(time);
  printTable("The library", ["work", "mmapfs", "shm-typed-array", "mmap-io", "other"], [
    ["write and read 8 MiB through a view", ...peers(access), `${time(access.plain)} in a plain array`],
    ["open, map and close 64 KiB, each name once", ...peers(fresh), `${time(fresh.bare)} for the system calls alone`],
    [
      "the same name again, which shm-typed-array never unmaps",
      ...peers(repeated),
      `${time(repeated.bare)} for the system calls alone`,
    ],
    [
      "hand over an 8 MiB frame that is in place",
      time(handOver.inPlace),
      "-",
      "-",
      `${time(handOver.ipc)} by IPC, ${digits(handOver.ipc / handOver.inPlace)} times`,
    ],
    [
      "the same, after copying it in",
      time(handOver.copied),
      "-",
      "-",
      `${time(handOver.ipc)} by IPC, ${digits(handOver.ipc / handOver.copied)} times`,
    ],
  ]);
  target("access through a view, to a plain array", access.mmapfs / access.plain, 1.05);
  const toFaster = ({ mmapfs, typedArray, mmapIo }) => mmapfs / Math.min(typedArray, mmapIo);
  target("open, map and close, to the faster peer", Math.max(toFaster(fresh), toFaster(repeated)), 1.2);
  target("handing over a frame, copy included, to IPC", handOver.copied / handOver.ipc, 0.05);
}
