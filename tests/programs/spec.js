/** What the specs share. They run on any runtime. Usage: NAME_spec.js MODULE HELPER GROUP [worker]. */
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";

export const [modulePath, helper, group, inWorker] = isMainThread ? process.argv.slice(2) : workerData;
export const library = await import(modulePath);

let serial = 0;
export const fresh = () => `/spec-${process.pid}-${serial++}`;

/** An object with no name left, so that nothing needs clearing up. */
export function unnamed(size, options) {
  const shm = library.SharedMemory.create(fresh(), size, options);
  shm.unlink();
  return shm;
}

/** Runs one group of checks, and prints {check: "ok" or why not} as JSON. */
export async function runSpec(url, groups) {
  if (isMainThread && inWorker) {
    const worker = new Worker(new URL(url), { workerData: [modulePath, helper, group] });
    return void worker.on("message", (results) => {
      console.log(JSON.stringify(results));
      return worker.terminate();
    });
  }
  const results = {};
  for (const [name, check] of Object.entries(groups[group])) {
    results[name] = await (async () => await check())().then(() => "ok", (error) => `${error}\n${error.stack}`);
  }
  if (isMainThread) console.log(JSON.stringify(results));
  else parentPort.postMessage(results);
}
