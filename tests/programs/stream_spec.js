/** What a worker pool and a frame pipeline need of a queue. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import * as zlib from "node:zlib";
import { fresh, library, runSpec, unnamed } from "./spec.js";

const { Channel, Mutex, Queue } = library;
const { equal, deepEqual, throws, rejects, ok } = assert;
const byte = (value) => Uint8Array.of(value);
const drain = (queue) =>
  Array.from({ length: 2000 }, () => queue.tryReceive()?.[0]).filter((value) => value !== undefined);

function pair(Class, options) {
  const name = fresh();
  const handles = [Class.open(name, options), Class.open(name, { ...options, create: false })];
  Class.unlink(name);
  return handles;
}

/** A byte stream takes over the buffer of what it is given. */
const enqueue = (view) => new ReadableStream({ type: "bytes", start: (controller) => controller.enqueue(view) });

const streams = {
  "awaited sends that need no wait take effect at once, in order"() {
    const [one, other] = pair(Queue);
    const values = Array.from({ length: 1000 }, (_, at) => at % 251);
    for (const value of values) one[value % 7 ? "sendAsync" : "send"](byte(value));
    one.close();
    deepEqual(drain(other), values);
  },
  async "no send overtakes one that is waiting, and neither does end"() {
    const [one, other] = pair(Queue, { capacity: 24 });
    const sends = [1, 2, 3].map((value) => one.sendAsync(byte(value)));
    deepEqual([one.trySend(byte(9)), drain(other)], [false, [1, 2]]);
    one.send(byte(4));
    sends.push(one.sendAsync(byte(5)));
    one.end();
    const [late, got] = [one.sendAsync(byte(6)).catch(({ code }) => code), []];
    for await (const [value] of other) got.push(value);
    deepEqual([got, await late, await Promise.all(sends)], [[3, 4, 5], "EPIPE", Array(4).fill(undefined)]);
  },
  async "the end reaches those who wait, and what was sent before it arrives"() {
    const [[one, other], [full, fuller]] = [pair(Queue), pair(Queue, { capacity: 1 })];
    full.send(byte(1));
    const waiting = [other.receiveAsync(), other.borrowAsync(), full.sendAsync(byte(2))].map((call) =>
      rejects(call, { code: "EPIPE" })
    );
    await sleep(100);
    for (const queue of [one, fuller, one]) queue.end();
    await Promise.all(waiting);
    for (
      const call of [() => one.send(byte(1)), () => one.trySend(byte(1)), () => one.reserve(1), () => other.receive()]
    ) throws(call, { code: "EPIPE" });
    deepEqual([other.ended, other.tryReceive(), other.tryBorrow(), drain(fuller)], [true, undefined, undefined, [1]]);
  },
  async "end does not wait for a reservation, which still arrives, whoever is left to finish"() {
    for (const finish of ["commit", "cancel"]) {
      const [one, other] = pair(Queue);
      const room = other.reserve(1);
      const waiting = other.receiveAsync().then(([value]) => value, ({ code }) => code);
      one.end();
      throws(() => one.trySend(byte(1)), { code: "EPIPE" });
      one.close();
      deepEqual([other.ended, other.tryReceive()], [true, undefined]);
      throws(() => other.receive({ timeout: 1 }), { code: "ETIMEDOUT" });
      room.bytes[0] = 7;
      room[finish]();
      equal(await waiting, finish === "commit" ? 7 : "EPIPE");
      throws(() => other.receive(), { code: "EPIPE" });
    }
  },
  async "an end behind a waiting send takes effect at close, and only the send rejects"() {
    const [one, other] = pair(Queue, { capacity: 1 });
    one.send(byte(1));
    const waiting = rejects(one.sendAsync(byte(2)), { code: "EBADF" });
    one.end();
    equal(other.ended, false);
    one.close();
    await waiting;
    await sleep(5);
    deepEqual([other.ended, drain(other)], [true, [1]]);
  },
  async "receiveInto copies to a buffer, and leaves a message that is too long for it"() {
    const [[one, other], buffer] = [pair(Queue), new Uint8Array(300)];
    equal(other.tryReceiveInto(buffer), undefined);
    const waiting = other.receiveIntoAsync(buffer.buffer);
    for (const length of [200, 0, 3, 65]) one.send(new Uint8Array(length).fill(length));
    deepEqual([await waiting, buffer[199], buffer[200], other.tryReceiveInto(buffer)], [200, 200, 0, 0]);
    const short = buffer.subarray(0, 2);
    throws(() => other.receiveInto(short), { code: "EMSGSIZE", message: /3 bytes, and the buffer only 2/ });
    await rejects(other.receiveIntoAsync(short), { code: "EMSGSIZE" });
    throws(() => other.tryReceiveInto(3), { code: "EINVAL", message: /needs a buffer/ });
    deepEqual([other.receiveInto(new DataView(buffer.buffer, 1, 3)), ...buffer.slice(0, 5)], [3, 200, 3, 3, 3, 200]);
    one.end();
    deepEqual([other.receiveInto(buffer), buffer[64], other.tryReceiveInto(buffer)], [65, 65, undefined]);
    throws(() => other.receiveInto(buffer), { code: "EPIPE" });
  },
  "a channel's messages are JSON in UTF-8, of any length and anywhere in the ring"() {
    const [one, other] = pair(Channel, { capacity: 1000 });
    for (const piece of ["a", "\x7f", "é", "€", "😀", "\ud800", "\n"]) {
      for (let count = 0; count < 140; count++) {
        const value = `x${piece.repeat(count)}`;
        const bytes = new TextEncoder().encode(JSON.stringify(value));
        one.send(value);
        deepEqual(other.queue.receive(), bytes);
        one.queue.send(bytes);
        equal(other.receive(), value);
      }
    }
    for (let count = 200; count < 490; count++) {
      one.send("я".repeat(count));
      equal(other.receive(), "я".repeat(count));
    }
    throws(() => one.send("é".repeat(500)), { code: "EMSGSIZE" });
    one.queue.send(Uint8Array.of(0x22, 0xff, 0x22));
    throws(() => other.receive(), { code: "EINVAL", message: /as JSON/ });
    for (const bytes of [byte(1), new ArrayBuffer(1), new Float32Array(1)]) {
      throws(() => one.send(bytes), { code: "EINVAL", message: /use a Queue/ });
    }
    one.send(Buffer.of(7));
    deepEqual([Buffer.from(other.receive())[0], other.used], [7, 0]);
  },
  async "awaited calls that need no wait settle in the order of their messages"() {
    const [[one, other], got] = [pair(Channel), []];
    const values = Array.from({ length: 20_000 }, (_, at) => at);
    await Promise.all(values.map((value) => one.sendAsync(value)));
    const take = async () => got.push(await other.receiveAsync());
    await Promise.all(Array.from({ length: 5000 }, take));
    await Promise.all([1, 2, 3].map(async () => {
      for (let count = 0; count < 5000; count++) await take();
    }));
    ok(got.every((value, at) => value === at));
  },
  "used says how much is waiting, and send takes any bytes"() {
    const [one, other] = pair(Queue, { capacity: 4000 });
    for (let round = 0; round < 9; round++) {
      equal(other.used, 0);
      for (const message of [new ArrayBuffer(992), new DataView(new SharedArrayBuffer(9), 1), new Float64Array(2)]) {
        one.send(message);
      }
      equal(other.used, 1000 + 16 + 24);
      deepEqual([1, 2, 3].map(() => other.receive().length), [992, 8, 16]);
    }
  },
  async "a signal, or destroying a Readable, ends an iteration and eats no message"() {
    const [one, other] = pair(Queue);
    const [stopper, readable] = [new AbortController(), Readable.from(other).resume()];
    const next = other.messages({ signal: stopper.signal }).next();
    await sleep(20);
    stopper.abort();
    await new Promise((resolve) => readable.once("close", resolve).destroy());
    equal((await next).done, true);
    one.send(byte(1));
    equal((await other.messages({ signal: stopper.signal }).next()).done, true);
    await sleep(20);
    deepEqual(drain(other), [1]);
  },
  "a blocking call looks at its signal while it waits"() {
    const [[queue], map] = [pair(Queue), unnamed(4).map()];
    for (const call of [(options) => queue.receive(options), (options) => map.wait(0, 0, options)]) {
      const due = performance.now() + 50;
      const signal = { throwIfAborted: () => ok(performance.now() < due, "aborted") };
      throws(() => call({ signal }), { message: /aborted/ });
    }
  },
  async "closing under zlib, and giving a view to a byte stream, harm nothing"() {
    const [one, other] = pair(Queue, { capacity: 1 << 24 });
    for (const value of [1, 2, 3, 4]) one.send(new Uint8Array(100).fill(value).subarray(0, value * 30));
    const [first, second] = [other.receive(), other.receive()];
    enqueue(first);
    const borrowed = other.borrow();
    enqueue(borrowed.bytes);
    borrowed.release();
    deepEqual([second[59], second.buffer.byteLength, other.borrow().bytes[0]], [2, 60, 4]);
    other.close();
    one.send(new Uint8Array(1 << 24).map((_, at) => at * at >> 7));
    const packing = new Promise((resolve) => zlib.gzip(one.borrow().bytes, resolve));
    await sleep(5);
    one.close();
    await packing;
  },
  async "a channel carries values, and nothing is made with create: false"() {
    const [one, other] = pair(Channel);
    const values = [{ id: 1, text: "é" }, null, 0, [false]];
    for (const value of values) await one.sendAsync(value);
    throws(() => one.send(undefined), { code: "EINVAL" });
    one.queue.send(byte(0x7b));
    deepEqual(
      [other.tryReceive(), other.receive(), await other.receiveAsync(), (await other.messages().next()).value],
      values,
    );
    throws(() => other.receive(), { code: "EINVAL", message: /as JSON/ });
    other.receiveAsync();
    other.close();
    const [coded] = pair(Channel, { codec: { encode: byte, decode: ([value]) => -value } });
    deepEqual([coded.trySend(7), coded.used, coded.receive()], [true, 16, -7]);
    for (const Class of [Queue, Mutex, Channel]) {
      throws(() => Class.open(fresh(), { create: false }), { code: "ENOENT" });
    }
  },
};

await runSpec(import.meta.url, { streams });
