/**
 * One process of the verifying load. Usage: sync_peer.js MODULE NAME ROLE FORM ID [worker]. It works until it is killed,
 * and keeps its accounts in the object NAME-tally. A fault ends it with an error. With `worker`, a worker does the work,
 * and is terminated when the input ends.
 */
import assert from "node:assert/strict";
import { isMainThread, Worker, workerData } from "node:worker_threads";
import { fillMessage, lengthOf, MOST_MESSAGES, tallyOf } from "../support/tally.js";

const [modulePath, name, role, form, given, inWorker] = isMainThread ? process.argv.slice(2) : workerData;
const { Mutex, Queue, SharedMemory } = await import(modulePath);
const id = Number(given);
const tally = tallyOf(SharedMemory.open(`${name}-tally`).map());
const queue = Queue.open(name, { capacity: 2000 });

async function send() {
  for (let number = 0; number < MOST_MESSAGES; number++) {
    const room = form === "in-place" ? queue.reserve(lengthOf(number)) : undefined;
    const message = fillMessage(room?.bytes ?? new Uint8Array(lengthOf(number)), id, number);
    if (room) room.commit();
    else if (form === "awaited") await queue.sendAsync(message);
    else queue.send(message);
    tally.progress[id] = number + 1;
  }
  // It has said all that can be counted.
  setInterval(() => tally.beats[id]++, 5);
}

async function receive() {
  for (const last = [];; tally.progress[id]++) {
    const borrowed = form === "in-place" ? queue.borrow() : undefined;
    const message = borrowed?.bytes ?? (form === "awaited" ? await queue.receiveAsync() : queue.receive());
    const [sender, number] = new Int32Array(message.buffer, message.byteOffset, 2);
    assert.ok(Buffer.compare(message, fillMessage(new Uint8Array(lengthOf(number)), sender, number)) === 0, "torn");
    assert.ok(number > (last[sender] ?? -1), "reordered");
    assert.equal(Atomics.add(tally.seen, sender * MOST_MESSAGES + number, 1), 0, "repeated");
    last[sender] = number;
    borrowed?.release();
  }
}

async function lock() {
  for (const mutex = Mutex.open(`${name}-lock`);; tally.progress[id]++) {
    const held = form === "awaited" ? await mutex.lockAsync() : mutex.lock();
    assert.ok(Atomics.exchange(tally.inside, 0, id + 1) === 0 || held.ownerDied, "two holders, or an untold death");
    for (let look = 0; look < 50; look++) assert.equal(Atomics.load(tally.inside, 0), id + 1, "two holders");
    Atomics.store(tally.inside, 0, 0);
    held.unlock();
  }
}

if (inWorker) {
  const worker = new Worker(new URL(import.meta.url), { workerData: [modulePath, name, role, form, given] });
  process.stdin.resume().on("end", () => worker.terminate().then(() => console.log("terminated")));
  setInterval(() => {}, 1e6);
} else await { send, receive, lock }[role]();
