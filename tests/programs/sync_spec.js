/** Mutex and Queue. The helper is mutex_holder.c. */
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { seeded } from "../support/random.js";
import { fresh, helper, library, runSpec, unnamed } from "./spec.js";

const { Mutex, Queue, SharedMemory } = library;
const { equal, deepEqual, throws, rejects, ok } = assert;
const bytes = (...values) => Uint8Array.from(values);
const TIMED_OUT = { code: "ETIMEDOUT", message: /^Cannot .*\/spec.*time-out/ };

/** Two handles on a new name, which is gone again. */
function pair(Class, options) {
  const name = fresh();
  const handles = [Class.open(name, options), Class.open(name)];
  Class.unlink(name);
  return handles;
}

/** A C process that takes the mutex. `said` resolves once it has. */
function holder(name) {
  const child = spawn(helper, [name], { stdio: ["pipe", "pipe", "inherit"] });
  return Object.assign(child, { said: once(child.stdout, "data").then(String), ended: once(child, "exit") });
}

const mutex = {
  async "C holds the same mutex, and each side waits for the other"() {
    const name = fresh();
    const mutex = Mutex.open(name, { mode: 0o660 });
    equal(SharedMemory.stat(name).mode, 0o660);
    const held = mutex.lock();
    const peer = holder(name);
    equal(await Promise.race([peer.said, sleep(100)]), undefined);
    held.unlock();
    deepEqual([await peer.said, mutex.tryLock()], ["locked", undefined]);
    throws(() => mutex.lock({ timeout: 20 }), TIMED_OUT);
    await rejects(mutex.lockAsync({ timeout: 20 }), TIMED_OUT);
    await rejects(mutex.lockAsync({ signal: AbortSignal.timeout(20) }), { name: "TimeoutError" });
    const waiting = mutex.lockAsync();
    peer.stdin.end("u");
    equal((await waiting).ownerDied, false);
    mutex.unlink();
    mutex.close();
  },
  async "the next holder is told of a death, once, by the kernel's wake-up"() {
    const name = fresh();
    const mutex = Mutex.open(name);
    // Without io_uring, this starts the worker that will wait.
    await unnamed(4).map().waitAsync(0, 0, 1);
    for (const form of ["lock", "lockAsync"]) {
      const peer = holder(name);
      await peer.said;
      spawn("sh", ["-c", `sleep 0.05; kill -9 ${peer.pid}`]);
      // Shorter than a waiter's longest sleep, and the last look of a time-out is told apart by the clock.
      const start = performance.now();
      const held = await mutex[form]({ timeout: 950 });
      deepEqual([held.ownerDied, performance.now() - start < 950], [true, true], form);
      held.unlock();
      const next = mutex.tryLock();
      equal(next.ownerDied, false);
      next.unlock();
    }
    mutex.unlink();
  },
  async "a mutex that C left inconsistent is refused, each time"() {
    const name = fresh();
    const mutex = Mutex.open(name);
    const first = holder(name);
    await first.said;
    process.kill(first.pid, "SIGKILL");
    const second = holder(name);
    equal(await second.said, "owner died");
    second.stdin.end("s");
    await second.ended;
    for (const form of ["lock", "tryLock"]) throws(() => mutex[form](), { code: "ENOTRECOVERABLE" });
    mutex.unlink();
  },
  async "lockAsync excludes the tasks of its own thread, which take turns in order"() {
    const [one, other] = pair(Mutex);
    const log = [];
    await Promise.all(Array.from({ length: 20 }, async (_, task) => {
      const held = await (task % 2 ? other : one).lockAsync();
      log.push(task);
      await sleep(1);
      log.push(task);
      held.unlock();
    }));
    ok(log.every((task, at) => task === log[at ^ 1]), String(log));
    deepEqual(log.filter((task, at) => at % 2 && task % 2), Array.from({ length: 10 }, (_, at) => 2 * at + 1));
  },
  async "unlocking twice, locking twice and closing while holding are harmless"() {
    const [one, other] = pair(Mutex);
    const stale = one.lock();
    for (const handle of [one, other]) throws(() => handle.lock(), { code: "EDEADLK" });
    stale.unlock();
    const held = one.lock();
    stale[Symbol.dispose]();
    equal(other.tryLock(), undefined);
    const [doomed, next] = [one.lockAsync(), other.lockAsync()];
    one.lockAsync();
    one.close();
    one.close();
    await rejects(doomed, { code: "EBADF" });
    equal((await next).ownerDied, false);
    held.unlock();
    equal(other.tryLock(), undefined);
    throws(() => one.lock(), { code: "EBADF" });
    other.close();
  },
  "Mutex.at makes zeroes a mutex, refuses other bytes, and is unlocked when its mapping closes"() {
    const shm = unnamed(4096);
    const [map, again] = [shm.map({ sharedBuffer: true }), shm.map()];
    const [held, neighbour] = [Mutex.at(map, 64).lock(), Mutex.at(again, 128).lock()];
    equal(Mutex.at(again, 64).tryLock(), undefined);
    map.close();
    neighbour.unlock();
    held.unlock();
    Mutex.at(again, 64).tryLock().unlock();
    again.bytes.fill(7, 256, 304);
    for (const offset of [256, 4, 4088, -8]) throws(() => Mutex.at(again, offset), { code: "EINVAL" }, `${offset}`);
    throws(() => Mutex.at(shm.map({ readOnly: true })), { code: "EACCES" });
    throws(() => Mutex.at(again, 64).lock(100), { code: "EINVAL", message: /timeout: 100/ });
  },
};

const queue = {
  "messages of every length up to the capacity arrive whole and in order, in every form"() {
    const [one, other] = pair(Queue, { capacity: 5000 });
    const { below, bytes, pick } = seeded(1);
    const waiting = [];
    const reserve = (message) => {
      const room = one.tryReserve(Math.min(5000, message.length + below(9)));
      room?.bytes.set(message);
      room?.commit(message.length);
      return room;
    };
    const borrow = () => {
      const borrowed = other.borrow();
      const copy = borrowed.bytes.slice();
      borrowed.release();
      return copy;
    };
    const [received, expected] = [[], []];
    for (let round = 0; round < 1500; round++) {
      const message = bytes(pick([0, 5000, below(300), below(300), below(5001)]));
      while (!pick([reserve, (each) => one.trySend(each)])(message)) {
        expected.push(waiting.shift());
        received.push(pick([borrow, () => other.receive(), () => one.tryReceive()])());
      }
      waiting.push(message);
    }
    ok(received.length > 1400 && received.every((message, at) => Buffer.compare(message, expected[at]) === 0));
    throws(() => one.send(new Uint8Array(5001)), { code: "EMSGSIZE" });
    throws(() => one.send("text"), { code: "EINVAL", message: /TextEncoder/ });
    equal(other.capacity, 5000);
  },
  async "a full queue holds senders back in order, and a time-out or an abort loses nothing"() {
    const [one, other] = pair(Queue, { capacity: 8 });
    throws(() => other.receive({ timeout: 10 }), TIMED_OUT);
    await rejects(other.receiveAsync({ timeout: 10 }), TIMED_OUT);
    await rejects(other.borrowAsync({ signal: AbortSignal.timeout(10) }), { name: "TimeoutError" });
    deepEqual([other.tryReceive(), one.trySend(bytes(0)), one.trySend(bytes(9))], [undefined, true, false]);
    throws(() => one.send(bytes(9), { timeout: 10 }), TIMED_OUT);
    const sends = [1, 9, 2, 3].map((value) => one.sendAsync(bytes(value), value === 9 ? { timeout: 10 } : {}));
    await rejects(sends[1], TIMED_OUT);
    const got = [];
    for await (const [value] of other) if (got.push(value) === 4) break;
    deepEqual(got, [0, 1, 2, 3]);
  },
  async "a message in hand keeps its end, and closing lets go of it"() {
    const [one, other] = pair(Queue);
    const room = await one.reserveAsync(1);
    deepEqual([other.trySend(bytes(9)), other.tryReceive()], [false, undefined]);
    throws(() => other.send(bytes(9)), { code: "EDEADLK" });
    throws(() => room.commit(2), { code: "EINVAL" });
    const sent = other.sendAsync(bytes(1));
    room[Symbol.dispose]();
    throws(() => room.commit(), { code: "EBADF" });
    await sent;
    other.send(bytes(2));
    const [borrowed, unsent] = [one.borrow(), one.reserve(1)];
    deepEqual([borrowed.bytes[0], other.tryBorrow()], [1, undefined]);
    const [doomed, loop] = [one.receiveAsync(), one[Symbol.asyncIterator]().next()];
    one.close();
    await rejects(doomed, { code: "EBADF" });
    borrowed.release();
    deepEqual([(await loop).done, borrowed.bytes.length, unsent.bytes.length], [true, 0, 0]);
    deepEqual([[...other.receive()], other.tryReceive()], [[2], undefined]);
    throws(() => one.tryReceive(), { code: "EBADF" });
  },
  async "awaited calls that never have to wait still let timers run"() {
    const [one] = pair(Queue);
    let rang = false;
    setTimeout(() => rang = true, 5);
    for (let round = 0; round < 5e6 && !rang; round++) await one.sendAsync(bytes(1)).then(() => one.receiveAsync());
    ok(rang);
  },
  "a foreign object is refused and left as it is"() {
    for (const contents of ["x", "y".repeat(9000)]) {
      const name = fresh();
      fs.writeFileSync(`/dev/shm${name}`, contents);
      throws(() => Queue.open(name), { code: "EINVAL", message: /as a queue: it is not a queue/ });
      throws(() => Mutex.open(name), { code: "EINVAL", message: /as a mutex/ });
      equal(fs.readFileSync(`/dev/shm${name}`, "utf8"), contents);
      SharedMemory.unlink(name);
    }
    for (const capacity of [0, -1, 1.5, 2 ** 31]) throws(() => Queue.open(fresh(), { capacity }), { code: "EINVAL" });
  },
  "damage to any word is an error, or does no harm"() {
    const { pick, below } = seeded(2);
    const codes = new Set();
    for (const at of [...Array(96).keys(), 1024, 1025, 1028, 1029]) {
      for (const value of [-1, 2 ** 30 - 8, pick([8, 16, 4080]), below(2 ** 32)]) {
        const name = fresh();
        const [early, shm] = [Queue.open(name, { capacity: 64 }), SharedMemory.open(name)];
        const map = shm.map();
        [1, 2].forEach((each) => early.send(bytes(each)));
        const held = at % 32 === 4 ? early.borrow() : undefined;
        map.view(Int32Array)[at] = value;
        try {
          held?.release();
          const queue = Queue.open(name);
          queue.send(bytes(3), { timeout: 5 });
          for (let left = 3; left > 0; left--) ok([1, 2, 3].includes(queue.receive({ timeout: 5 })[0]), `word ${at}`);
          queue.close();
        } catch (error) {
          if (error.name !== "SystemError") throw error;
          codes.add(error.code);
        }
        shm.unlink();
        for (const each of [early, map, shm]) each.close();
      }
    }
    deepEqual([...codes].filter((code) => code !== "ETIMEDOUT").sort(), ["EINVAL", "EPROTO"]);
  },
  "a queue that was cut short is found out"() {
    const name = fresh();
    const queue = Queue.open(name);
    fs.truncateSync(`/dev/shm${name}`, 8192);
    throws(() => Queue.open(name), { code: "EINVAL", message: /cut short/ });
    queue.unlink();
  },
};

await runSpec(import.meta.url, { mutex, queue });
