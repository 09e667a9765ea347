/** Adds 1 to the first word of each view that it is posted, and answers with the sum. */
import { parentPort } from "node:worker_threads";

parentPort.on("message", (words) => parentPort.postMessage(Atomics.add(words, 0, 1) + 1));
