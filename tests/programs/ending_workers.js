/** Ends workers at chosen and at random moments, and prints "ok". Usage: ending_workers.js MODULE CHECK */
import assert from "node:assert/strict";
import { once } from "node:events";
import * as fs from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { isMainThread, parentPort, threadId, Worker, workerData } from "node:worker_threads";

const [modulePath, check, flags = new Int32Array(new SharedArrayBuffer(8))] = isMainThread
  ? process.argv.slice(2)
  : workerData;
const { Queue, SharedMemory } = await import(modulePath);
const [name, byte] = [`/ending-${process.pid}`, Uint8Array.of(1)];

const WORK = {
  receive: (queue) => queue.receive(),
  borrow: (queue) => queue.borrow().release(),
  send: (queue) => queue.send(byte),
  reserve: (queue) => queue.reserve(1).commit(),
  wait: () => SharedMemory.open(name).map().wait(400, 0),
  awaiting: (queue) => queue.receiveAsync(),
  /** It ends by itself, while the library's own worker starts. */
  leaving(queue) {
    void queue.receiveAsync();
    for (const due = performance.now() + threadId % 40 * 2; performance.now() < due;);
    process.exit();
  },
  map() {
    const object = SharedMemory.open(name);
    for (;;) object.map().close();
  },
  flush() {
    Atomics.wait(flags, 0, 0);
    Queue.open(`${name}-flushed`).unlink();
    Atomics.store(flags, 1, 1);
    Atomics.notify(flags, 1);
    process.exit();
  },
};

async function started(work) {
  const worker = new Worker(new URL(import.meta.url), { workerData: [modulePath, work, flags] });
  await once(worker, "message");
  return worker;
}

const CHECKS = {
  async waiting(queue) {
    for (const work of Object.keys(WORK)) {
      const worker = await started(work);
      await sleep(300);
      if (work === "awaiting") queue.send(byte);
      await worker.terminate();
      queue.tryReceive();
      await sleep(200);
      assert.equal(queue.tryReceive(), undefined, `${work}: it sent after its end`);
      queue.send(byte);
      await sleep(200);
      assert.ok(queue.tryReceive(), `${work}: it took a message after its end`);
    }
  },
  async loading() {
    for (let round = 0; round < 40; round++) {
      const worker = await started("awaiting");
      for (const due = performance.now() + round * 0.4; performance.now() < due;);
      await worker.terminate();
    }
  },
  async exiting() {
    await started("receive");
    await sleep(200);
  },
  /** Node stops its workers one by one, after the last listener. */
  async mapping() {
    for (const work of ["receive", "receive", "map", "map"]) await started(work);
    await sleep(200);
    process.on("exit", () => Atomics.wait(flags, 0, 0, 40));
  },
  async flushing() {
    await started("flush");
    await sleep(200);
    process.on("exit", () => {
      Atomics.store(flags, 0, 1);
      Atomics.notify(flags, 0);
      if (Atomics.wait(flags, 1, 0, 4000) === "timed-out") console.log("the worker did not flush");
    });
  },
  /** A worker that never comes out of loading koffi holds up the end of no other. */
  async unrelated() {
    const stuck = `const { parentPort, workerData: [modulePath, name, flags] } = require("node:worker_threads");
      process.dlopen = () => { parentPort.postMessage(0); Atomics.wait(flags, 0, 0); throw new Error(); };
      import(modulePath).then(({ Queue }) => Queue.open(name)).catch(() => {});`;
    await once(new Worker(stuck, { eval: true, workerData: [modulePath, name, flags] }), "message");
    const { wait } = Atomics;
    Atomics.wait = () => assert.fail("terminate has waited");
    await new Worker("setInterval(() => {}, 1000)", { eval: true }).terminate();
    Atomics.wait = wait;
    Atomics.store(flags, 0, 1);
    Atomics.notify(flags, 0);
  },
  async nested() {
    for (let round = 0; round < 40; round++) await once(await started("leaving"), "exit");
    for (let round = 0; round < 40; round++) {
      const worker = await started("awaiting");
      await sleep(round * 2);
      await worker.terminate();
    }
    Atomics.wait = () => assert.fail("the end of the process has waited");
  },
  async leaking() {
    // The runtime's own caches, which are files, come and go: one may be closed between the listing and the reading.
    function isCounted(fd) {
      try {
        return !fs.readlinkSync(`/proc/self/fd/${fd}`).startsWith("/");
      } catch (error) {
        if (error.code === "ENOENT") return false;
        throw error;
      }
    }
    const count = () =>
      fs.readdirSync("/proc/self/fd").filter(isCounted).length +
      fs.readFileSync("/proc/self/maps", "utf8").split("io_uring").length;
    async function round() {
      const workers = await Promise.all(Array.from({ length: 8 }, () => started("awaiting")));
      await sleep(500);
      // Bun's file I/O has fewer threads than that.
      await fs.promises.readFile("/proc/self/comm");
      await Promise.all(workers.map((worker) => worker.terminate()));
    }
    await round();
    const before = count();
    for (let time = 0; time < 3; time++) await round();
    for (let tries = 0; tries < 50 && count() > before + 2; tries++) await sleep(100);
    assert.ok(count() <= before + 2, `${before} and then ${count()}`);
  },
};

if (isMainThread) {
  const queue = Queue.open(name, { capacity: 1 });
  await CHECKS[check](queue).finally(() => queue.unlink());
  console.log("ok");
  process.exit(0);
}
parentPort.postMessage(0);
const queue = Queue.open(name, { create: false });
// Deno itself leaks two descriptors for each worker that is ended in a top-level await.
void (async () => {
  for (;;) {
    const result = WORK[check](queue);
    if (check === "awaiting") await result;
  }
})();
