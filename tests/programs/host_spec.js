/** The library leaves the program around it alone. */
import assert from "node:assert/strict";
import * as fs from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fresh, library, runSpec, unnamed } from "./spec.js";

const { Channel, Mutex } = library;
const { equal, deepEqual, rejects, ok } = assert;
const [MIB, GIB] = [2 ** 20, 2 ** 30];

function opened(Class, options) {
  const handle = Class.open(fresh(), options);
  handle.unlink();
  return handle;
}

/** As vitest's do, the fakes stop the clock too, and what they hold is dropped. */
async function withFakeTimers(work) {
  const never = () => ({ unref() {} });
  const fakes = { setTimeout: never, setInterval: never, setImmediate: never, performance: { now: () => 0 } };
  for (const name of ["clearTimeout", "clearInterval"]) fakes[name] = () => {};
  const real = Object.keys(fakes).map((name) => [name, Object.getOwnPropertyDescriptor(globalThis, name)]);
  for (const [name, value] of Object.entries(fakes)) {
    Object.defineProperty(globalThis, name, { value, configurable: true });
  }
  try {
    return await work();
  } finally {
    for (const [name, descriptor] of real) Object.defineProperty(globalThis, name, descriptor);
  }
}

const addresses = () => 1024 * /VmSize:\s*(\d+)/.exec(fs.readFileSync("/proc/self/status", "latin1"))[1];

const host = {
  async "awaited calls settle under fake timers, and after them"() {
    const [channel, mutex] = [opened(Channel), opened(Mutex)];
    await withFakeTimers(async () => {
      for (let value = 0; value < 20_000; value++) {
        await channel.sendAsync(value);
        equal(await channel.receiveAsync(), value);
      }
      const [waiting, held] = [channel.receiveAsync(), mutex.lock()];
      const next = mutex.lockAsync();
      channel.send("late");
      held.unlock();
      equal(await waiting, "late");
      (await next).unlock();
      assert.throws(() => channel.receive({ timeout: 5 }), { code: "ETIMEDOUT" });
    });
    await sleep(5);
    channel.send("after");
    equal(await channel.receiveAsync({ timeout: 5000 }), "after");
    await rejects(channel.receiveAsync({ timeout: 5 }), { code: "ETIMEDOUT" });
  },
  async "a wait that began before fake timers, and ends under them, lets the process end"() {
    const channel = opened(Channel);
    const waiting = channel.receiveAsync({ timeout: 1e6 });
    channel.send(1);
    equal(await withFakeTimers(() => waiting), 1);
  },
  "a loop that never yields keeps a bounded part of its closed mappings' addresses"() {
    for (const [size, rounds, most] of [[64 * MIB, 200, 5 * GIB], [MIB / 8, 30_000, GIB]]) {
      const [object, before] = [unnamed(size), addresses()];
      for (let round = 0; round < rounds; round++) object.map().close();
      ok(addresses() - before < most, `${addresses() - before} bytes for mappings of ${size}`);
      object.close();
    }
  },
  async "addresses that were given back are not unmapped again at a collection"() {
    const [object, { queue }] = [unnamed(4096), opened(Channel)];
    queue.send(Uint8Array.of(1));
    const { bytes: borrowed } = queue.borrow();
    queue.close();
    for (let round = 0; round < 6000; round++) object.map().close();
    const live = Array.from({ length: 2000 }, () => object.map());
    for (let round = 0; round < 3; round++) await sleep(20, globalThis.gc());
    live[0].bytes[0] = 7;
    deepEqual(new Set(live.map(({ bytes }) => bytes[0])), new Set([7]));
    equal(borrowed[0], 0, "a borrowed message keeps its zeroes for as long as it can be reached");
  },
};

await runSpec(import.meta.url, { host });
