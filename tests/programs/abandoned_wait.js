/** Ends a worker, and then the process, while waits are pending. Usage: abandoned_wait.js MODULE */
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";

const { SharedMemory } = await import(isMainThread ? process.argv[2] : workerData.modulePath);
const shm = SharedMemory.create(`/abandoned-${process.pid}-${isMainThread}`, 4);
shm.unlink();
const wait = shm.map().waitAsync(0, 0);
globalThis.gc?.();

if (isMainThread) {
  for (const exits of [true, false]) {
    const worker = new Worker(new URL(import.meta.url), { workerData: { modulePath: process.argv[2], exits } });
    await new Promise((resolve) => worker.on(exits ? "exit" : "message", resolve));
    await worker.terminate();
  }
  console.log("done");
  process.exit(0);
} else if (workerData.exits) setTimeout(() => process.exit(0), 20);
else setTimeout(() => parentPort.postMessage(`waiting for ${wait}`), 20);
