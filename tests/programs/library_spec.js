/** SharedMemory, mount and TypedMemory. The helper is probe.c, built with the preload library. */
import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import { fresh, helper as probe, library, runSpec, unnamed } from "./spec.js";

const { mount, Mutex, Queue, SharedMemory, TypedMemory } = library;
const { equal, deepEqual, throws, rejects, ok } = assert;
const [PAGE, GIB, SPOT] = [4096, 2 ** 30, 0x200000000000];
const SHMCTL_ANON_TYMEM = 0x2001;

const c = (lines, env) =>
  spawnSync(probe, { input: `${lines.join("\n")}\n`, encoding: "utf8", env }).stdout.trim().split("\n");

async function collect() {
  for (let round = 0; round < 4; round++) {
    if (globalThis.Bun) globalThis.Bun.gc(true);
    else globalThis.gc();
    await sleep(10);
  }
}

const plain = {
  "an object holds the user's bytes only, with its space reserved"() {
    const name = fresh();
    const shm = SharedMemory.create(name, 10_000, { mode: 0o664 });
    shm.map().bytes.set([1, 2, 3]);
    deepEqual(c([`shm_open ${name} 0`, "size 3", "pread 3 0 1"]).slice(1), ["10000", "1 1"]);
    const { size, resident, mode } = SharedMemory.stat(name.slice(1));
    deepEqual([size, resident, mode, shm.size], [10_000, 3 * PAGE, 0o664, 10_000]);
    ok(SharedMemory.list().some((entry) => entry.name === name));
    SharedMemory.unlink(name);
    for (const call of ["open", "stat", "unlink"]) {
      throws(() => SharedMemory[call](name), { code: "ENOENT", message: new RegExp(name) });
    }
  },
  "create is exclusive, and a failed one leaves nothing"() {
    const name = fresh();
    throws(() => SharedMemory.create(name, 2 ** 50), { code: "ENOSPC" });
    SharedMemory.openOrCreate(name, PAGE).map().bytes[0] = 1;
    throws(() => SharedMemory.create(name, PAGE), { code: "EEXIST" });
    throws(() => SharedMemory.openOrCreate(name, 1), { code: "EINVAL", message: /exists with 4096/ });
    equal(SharedMemory.openOrCreate(name, PAGE).map().bytes[0], 1);
    SharedMemory.unlink(name);
  },
  async "nobody sees the name with size 0"() {
    const name = fresh();
    const watch =
      "import os, sys\nprint(flush=True)\nseen = []\nwhile len(seen) < 300:\n  try: seen.append(os.stat(sys.argv[1]).st_size)\n  except OSError: pass\nprint(min(seen))";
    const watcher = spawn("python3", ["-c", watch, `/dev/shm${name}`]);
    let [said, done] = ["", false];
    watcher.stdout.on("data", (text) => said += text).on("end", () => done = true);
    for (let round = 0; !done; round++) {
      const shm = SharedMemory.create(name, 1 << 18);
      shm.unlink();
      shm.close();
      if (round % 50 === 0) await sleep(0);
    }
    equal(Number(said), 1 << 18);
  },
  async "a name can be waited for"() {
    const name = fresh();
    await rejects(SharedMemory.waitFor(name, { timeout: 20 }), { code: "ETIMEDOUT" });
    await rejects(SharedMemory.waitFor(name, { signal: AbortSignal.timeout(20) }), { name: "TimeoutError" });
    const waiting = SharedMemory.waitFor(name);
    c([`shm_open ${name} 66`]);
    await sleep(50);
    c([`shm_open ${name} 2`, "ftruncate 3 77"]);
    equal((await waiting).size, 77);
    SharedMemory.unlink(name);
  },
  "a stale handle does not unlink the newer object of its name"() {
    const name = fresh();
    const [first, closed] = [SharedMemory.create(name, 1), SharedMemory.open(name)];
    closed.close();
    SharedMemory.unlink(name);
    const newer = SharedMemory.create(name, 2);
    for (const stale of [first, closed]) throws(() => stale.unlink(), { code: "ENOENT", message: /newer object/ });
    equal(SharedMemory.stat(name).size, 2);
    newer.close();
    newer.unlink();
    throws(() => newer.unlink(), { code: "ENOENT" });
  },
  "openOrCreate waits a bounded time for a peer to size its object"() {
    const name = fresh();
    c([`shm_open ${name} 66`]);
    throws(() => SharedMemory.openOrCreate(name, 77), { code: "EINVAL", message: /exists with 0/ });
    spawn("sh", ["-c", `sleep 0.1; truncate -s 77 /dev/shm${name}`]);
    equal(SharedMemory.openOrCreate(name, 77).size, 77);
    SharedMemory.unlink(name);
  },
  async "a shared buffer is the object in a worker too, and is harmless there after close"() {
    const shm = unnamed(3 * PAGE);
    const [map, plain] = [shm.map({ offset: PAGE + 8, sharedBuffer: true }), shm.map()];
    const words = map.view(Int32Array, 4, 1);
    deepEqual([words.buffer instanceof SharedArrayBuffer, map.bytes.length], [true, 2 * PAGE - 8]);
    const worker = new Worker(new URL("./adding_worker.js", import.meta.url));
    const add = () => new Promise((resolve) => worker.once("message", resolve).postMessage(words));
    deepEqual([await add(), await add(), plain.bytes[PAGE + 12], map.wait(4, 0)], [1, 2, 2, "not-equal"]);
    map.close();
    await collect();
    deepEqual([await add(), plain.bytes[PAGE + 12]], [1, 2]);
    await worker.terminate();
    const reader = shm.map({ readOnly: true, sharedBuffer: true });
    reader.bytes[0] = 1;
    deepEqual([reader.bytes[PAGE + 12], plain.bytes[0]], [2, 0]);
  },
  "bad arguments get an error that names the cause"() {
    const shm = unnamed(PAGE);
    const map = shm.map();
    const bad = ["", "/", "/a/b", "..", "a\0b", 7].map((name) => () => SharedMemory.create(name, 1));
    bad.push(...[0, -1, 1.5, NaN, "1"].map((size) => () => SharedMemory.create(fresh(), size)));
    bad.push(
      () => shm.map({ offset: -1 }),
      () => shm.map({ length: 0 }),
      () => map.wait(2, 0),
      () => map.wait(PAGE, 0),
      () => map.notify(-4),
    );
    bad.push(
      () => map.view(Float64Array, 4),
      () => map.view(Int32Array, 0, 1025),
      () => map.advise("soon"),
      () => map.wait(0, 0, NaN),
    );
    for (const call of bad) throws(call, { code: "EINVAL", message: /^Cannot .*: ./ }, String(call));
    for (const options of [{ length: PAGE + 1 }, { offset: PAGE }]) throws(() => shm.map(options), { code: "ENXIO" });
  },
  "windows lie at any 64-bit offset, and a length beyond the runtime is refused"() {
    const name = fresh();
    c([`shm_open ${name} 66`, `ftruncate 3 ${2 ** 50}`, `pwrite 3 ${5 * GIB + 3} 9 1`]);
    const shm = SharedMemory.open(name);
    shm.unlink();
    deepEqual([...shm.map({ offset: BigInt(5 * GIB + 2), length: 3 }).bytes], [0, 9, 0]);
    equal(shm.map({ offset: 2 * GIB + 4, length: 3 * GIB }).bytes[3 * GIB - 1], 9);
    throws(() => shm.map(), { code: "ENOMEM", message: /map a window/ });
    const limit = Number(/more than the (\d+)/.exec(outcomeOf(() => shm.map()).message)[1]);
    equal(shm.map({ length: limit }).bytes[limit - 1], 0);
  },
  "private and read-only mappings never change the object"() {
    const name = fresh();
    const shared = SharedMemory.create(name, 2 * PAGE).map();
    const reader = SharedMemory.open(name, { readOnly: true });
    reader.unlink();
    const [view, own] = [reader.map(), reader.map({ private: true })];
    shared.view(Float64Array, PAGE)[0] = 1.5;
    view.bytes[0] = own.bytes[0] = 7;
    deepEqual([shared.bytes[0], own.bytes[0], view.view(Float64Array, PAGE, 1)[0]], [0, 7, 1.5]);
    [view, shared].forEach((map) => {
      map.sync();
      return map.advise("sequential");
    });
    equal(view.bytes[0], 0);
    throws(() => reader.resize(1), { code: "EINVAL" });
    throws(() => reader.map({ readOnly: false }), { code: "EACCES" });
  },
  "views are empty after close, and closing twice does nothing"() {
    const shm = unnamed(PAGE);
    const map = shm.map();
    const views = [map.bytes, map.view(Int32Array), new Uint8Array(map.bytes.buffer, 8)];
    shm[Symbol.dispose]();
    const successor = unnamed(PAGE);
    shm.close();
    map.bytes[0] = 1;
    map[Symbol.dispose]();
    map.close();
    const next = successor.map();
    for (const view of views) view[0] = 9;
    deepEqual([views.map((view) => view.length), next.bytes[0]], [[0, 0, 0], 0]);
    for (
      const call of [() => map.view(Int8Array), () => map.notify(0), () => map.sync(), () => shm.map(), () => shm.size]
    ) throws(call, { code: "EBADF" });
  },
  "a buffer that was transferred stays harmless after close"() {
    const map = unnamed(PAGE).map();
    const moved = new Uint8Array(map.bytes.buffer.transfer?.() ?? structuredClone(map.bytes.buffer));
    map.close();
    const next = unnamed(PAGE).map();
    moved[0] = 1;
    equal(next.bytes[0], 0);
  },
  "an object cannot be shrunk under this process's mappings"() {
    const name = fresh();
    const shm = SharedMemory.create(name, 3 * PAGE);
    const map = SharedMemory.open(name).map({ length: 2 * PAGE });
    shm.unlink();
    throws(() => shm.resize(PAGE), { code: "EBUSY" });
    [2, 9].forEach((pages) => shm.resize(pages * PAGE));
    deepEqual([shm.stat().resident, map.bytes[2 * PAGE - 1]], [9 * PAGE, 0]);
    map.close();
    shm.resize(0);
  },
  async "a view keeps its memory when its owner is collected, and then lets it go"() {
    const name = fresh();
    const isMapped = () => fs.readFileSync("/proc/self/maps", "utf8").includes(`${name}\n`);
    const kept = [(() => SharedMemory.create(name, PAGE).map().view(Int32Array))()];
    await collect();
    kept[0][0] = 5;
    deepEqual([fs.readFileSync(`/dev/shm${name}`)[0], isMapped()], [5, true]);
    kept.pop();
    await collect();
    equal(isMapped(), false);
    SharedMemory.unlink(name);
  },
  async "wait, waitAsync and notify work with a C peer"() {
    const name = fresh();
    const map = SharedMemory.create(name, PAGE).map();
    const reader = SharedMemory.open(name, { readOnly: true }).map();
    deepEqual(
      [map.wait(0, 1), map.wait(0, 0, { timeout: 5 }), await map.waitAsync(0, 1), await map.waitAsync(0, 0, 5)],
      [
        "not-equal",
        "timed-out",
        "not-equal",
        "timed-out",
      ],
    );
    const peer = spawn(probe, { stdio: ["pipe", "ignore", "inherit"] });
    peer.stdin.write(
      `shm_open ${name} 2\nmmap ${SPOT} 4096 3 17 3 0\nwait ${SPOT} 0\nwait ${SPOT + 12} 0\nstore ${SPOT + 4} 1\nwake ${
        SPOT + 4
      }\nwait ${SPOT} 0\nstore ${SPOT + 8} 1\nwake ${SPOT + 8}\n`,
    );
    const release = async (offset) => {
      while (map.notify(offset) === 0) await sleep(2);
    };
    await release(0);
    const woken = reader.waitAsync(4, 0);
    await release(12);
    equal(await woken, "ok");
    await release(0);
    ok(map.wait(8, 0, 20_000) !== "timed-out");
    deepEqual([...map.view(Int32Array, 4, 2)], [1, 1]);
    peer.stdin.end();
    SharedMemory.unlink(name);
  },
  async "pending waits do not starve file I/O, and each is woken"() {
    const map = unnamed(PAGE).map();
    const count = process.env.FEW_WAITS ? 8 : 1000;
    const waits = Array.from({ length: count }, (_, index) => map.waitAsync(4 * index, 0));
    ok((await fs.promises.readFile("/proc/self/stat")).length > 0);
    map.view(Int32Array).fill(1);
    waits.forEach((_, index) => map.notify(4 * index));
    deepEqual(new Set(await Promise.all(waits)), new Set(["ok"]));
  },
  async "a wait can be aborted, or have its mapping closed, without waking another"() {
    const shm = unnamed(PAGE);
    const [map, doomed, control] = [shm.map(), shm.map(), new AbortController()];
    const [aborted, closed, other] = [
      map.waitAsync(0, 0, { signal: control.signal }),
      doomed.waitAsync(0, 0),
      map.waitAsync(0, 0, 300),
    ];
    doomed.waitAsync(0, 0);
    control.abort();
    doomed.close();
    await rejects(aborted, { name: "AbortError" });
    await rejects(closed, { code: "EBADF" });
    await rejects(map.waitAsync(0, 0, Infinity, { signal: control.signal }), { name: "AbortError" });
    equal(await other, "timed-out");
  },
};

function outcomeOf(action) {
  try {
    return action();
  } catch (error) {
    return error;
  }
}

async function withMount(options, check) {
  const root = fs.mkdtempSync(`${tmpdir()}/spec-`);
  const mounted = await mount(root, options);
  try {
    await check(root, mounted);
  } finally {
    await mounted[Symbol.asyncDispose]();
    await mounted.unmount();
    fs.rmdirSync(root);
  }
}

const mounted = {
  "a mount's rules come with exact errors, and its options are live": () =>
    withMount({ freeze: "first-map", size: "4M" }, (root, handle) => {
      const shm = SharedMemory.create("/frames", 3 << 20, { root });
      throws(() => SharedMemory.create("/more", 2 << 20, { root }), {
        code: "ENOSPC",
        message: /create \/more.*\(size\)/,
      });
      const map = shm.map();
      throws(() => shm.resize(2 << 20), {
        code: "EPERM",
        message: "Cannot resize /frames to 2 MiB: it has been mapped (freeze=first-map)",
      });
      deepEqual([handle.set({ qshrmemctl: 0 }), handle.options().qshrmemctl, handle.stats().driver], [
        ["/frames"],
        "0",
        "native",
      ]);
      throws(() => shm.map(), { code: "EACCES", message: /qshrmemctl/ });
      const view = shm.map({ readOnly: true });
      map.bytes[0] = 3;
      deepEqual([view.bytes[0], fs.readFileSync(`${root}/frames`)[0], fs.readdirSync(root)], [3, 3, ["frames"]]);
      const late = SharedMemory.create("/late", PAGE, { root }).map({ readOnly: true });
      fs.writeFileSync(`${root}/late`, "A", { flag: "r+" });
      equal(late.bytes[0], 65);
      throws(() => handle.set({ qshrmemctl: 2 }), { code: "EINVAL" });
    }),
  "a profile's rules apply": () =>
    withMount({ profile: "CX/UX" }, (root) => {
      const shm = SharedMemory.create("/a", 2 * PAGE, { root });
      throws(() => shm.map({ length: PAGE }), { code: "ENXIO", message: /whole-object/ });
      throws(() => shm.map({ private: true }), { code: "ENOTSUP" });
    }),
  async "a queue and a mutex work under a mount's rules"() {
    for (
      const options of [{ freeze: "first-map" }, { passthrough: false }, { profile: "macos" }, { profile: "cxux" }]
    ) {
      await withMount(options, async (root) => {
        const [one, other] = [1, 2].map(() => Queue.open("/queue", { root, capacity: 4000 }));
        for (let round = 0; round < 3; round++) {
          const received = other.receiveAsync({ timeout: 5000 });
          one.send(new Uint8Array(3000).fill(round));
          deepEqual(await received, new Uint8Array(3000).fill(round));
        }
        const [mutex, same] = [1, 2].map(() => Mutex.open("/lock", { root }));
        deepEqual([mutex.lock().ownerDied, same.tryLock()], [false, undefined]);
        for (const each of [one, other, mutex, same]) each.close();
      });
    }
  },
  "an object that shm_ctl put in a pool is mapped from that pool": () =>
    withMount({ pools: { ram: "1M" } }, (root) => {
      const inPool = ["typed ram 2 1", `open ${root}/placed 66`, `shm_ctl 4 ${SHMCTL_ANON_TYMEM} 3 ${2 * PAGE}`];
      equal(c(inPool, { MMAPFS_ROOT: root }).at(-1), "0");
      SharedMemory.open("/placed", { root }).map({ offset: PAGE }).bytes[1] = 9;
      equal(TypedMemory.open("ram", { root }).map().bytes[PAGE + 1], 9);
    }),
  async "a bad mount is an error"() {
    await rejects(mount("/no/such"), { code: "ENOENT" });
    await rejects(mount(tmpdir(), { frezee: "off" }), { code: "EINVAL", message: /did you mean freeze/ });
    await withMount({}, (root) => rejects(mount(root), { message: /already mounted/ }));
  },
  "a block that TypeScript allocates is mapped by offset in C, and the other way round": () =>
    withMount({ pools: { "ram": "1M", "ram/a": "64K", "ram/b": "256K" } }, async (root) => {
      const pool = TypedMemory.open("/ram/b", { root });
      pool.allocate(PAGE);
      const block = pool.allocate(100);
      block.bytes[0] = 42;
      deepEqual([block.offset, block.length, block.extents], [PAGE, 100, [{
        offset: PAGE,
        address: 17 * PAGE,
        length: PAGE,
      }]]);
      const peer = spawn(probe, { env: { MMAPFS_ROOT: root } });
      let said = "";
      peer.stdout.on("data", (text) => said += text);
      peer.stdin.write(
        `typed b 2 0\nmmap ${SPOT} 100 3 17 3 ${block.offset}\nload ${SPOT}\ntyped b 2 2\nmmap ${SPOT} 100 3 17 4 0\nstore ${SPOT} 43\noffset ${SPOT} 1\n`,
      );
      while (said.split("\n").length < 8) await sleep(5);
      const lines = said.split("\n");
      const theirs = pool.map({ offset: parseInt(lines[6]), length: 100 });
      deepEqual([lines[2], theirs.bytes[0]], ["42", 43]);
      peer.stdin.end();
      await new Promise((resolve) => peer.on("close", resolve));
      const { free } = pool.info();
      theirs.close();
      equal(pool.info().free, free + PAGE);
    }),
  "a pool gives fragments, and refuses what it lacks": () =>
    withMount({ pools: ["ram=256K"] }, (root) => {
      throws(() => TypedMemory.open("rom", { root }), { code: "ENOENT", message: /--pool/ });
      const pool = TypedMemory.open("ram", { root });
      const blocks = Array.from({ length: 64 }, () => pool.allocate(PAGE));
      blocks.forEach((block, index) => {
        block.bytes.fill(1);
        return index % 2 && block.close();
      });
      deepEqual(pool.info(), { size: 64 * PAGE, free: 32 * PAGE, largestFreeRun: PAGE });
      throws(() => pool.allocate(2 * PAGE), { code: "ENOMEM" });
      throws(() => pool.map({ offset: 64 * PAGE, length: 1 }), { code: "ENXIO" });
      const scattered = pool.allocate(32 * PAGE, { contiguous: false });
      deepEqual([scattered.extents.length, scattered.bytes.includes(1), pool.info().free], [32, false, 0]);
      scattered.bytes[31 * PAGE] = 2;
      equal(TypedMemory.open("ram", { root, readOnly: true }).map({ allocatable: true }).bytes[63 * PAGE], 2);
    }),
};

await runSpec(import.meta.url, { plain, mounted });
