/**
 * Times open, map and close by one contender. Usage: opener.js CONTENDER fresh|repeated.
 * It is a process of its own because shm-typed-array unmaps a name only the first time, and leaks every later mapping.
 * mmap-io unmaps when it is collected, so that is timed too, less the cost of an empty collection.
 */
import * as fs from "node:fs";
import { SharedMemory } from "../dist/mod.js";
import { O } from "../dist/sys/runtime/constants.js";
import { close, open } from "../dist/sys/files/io.js";
import { MAP, mmap, munmap, PROT } from "../dist/sys/process/memory.js";
import { fstat } from "../dist/sys/files/stat.js";
import { typedArray, withMmapIo } from "./peers.js";
import { timeEach } from "./support.js";

const NAME = "/bench-peer";
const [WARM_UP, COUNT] = [20_000, 1000];
const [contender, which] = process.argv.slice(2);
const action = {
  mmapfs(name) {
    const shm = SharedMemory.open(name);
    shm.map().close();
    shm.close();
  },
  typedArray(name) {
    typedArray.get(name, "Uint8Array");
    typedArray.detach(name);
  },
  bare(name) {
    const fd = open(`/dev/shm${name}`, O.RDWR);
    const { size } = fstat(fd);
    munmap(mmap(0, size, PROT.READ | PROT.WRITE, MAP.SHARED, fd, 0), size);
    close(fd);
  },
  mmapIo: (name) => withMmapIo(name, 65536),
}[contender];

async function timed(names) {
  const start = performance.now();
  timeEach(names.length, (index) => action(names[index]));
  globalThis.gc();
  await new Promise(setImmediate);
  return (performance.now() - start) / 1000;
}

const links = Array.from({ length: COUNT }, (_, index) => `${NAME}-${index}`);
for (const link of links) fs.linkSync(`/dev/shm${NAME}`, `/dev/shm${link}`);
await timed(Array(WARM_UP).fill(NAME));
await timed([]);
const overhead = await timed([]);
console.log((await timed(which === "fresh" ? links : Array(COUNT).fill(NAME)) - overhead) / COUNT);
for (const link of links) fs.unlinkSync(`/dev/shm${link}`);
