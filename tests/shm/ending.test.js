/** Ending workers and streams, on each runtime and with peers in C and Python. */
import * as fs from "node:fs";
import { Mutex, Queue, SharedMemory } from "../../dist/mod.js";
import { mountTest, test } from "../support/harness.js";
import { installed } from "../support/installs.js";
import { compile, DENO, output, PYTHON, ROOT, run, scratch, start, until } from "../support/processes.js";
import { needsOf, reportSpec, RUNTIMES, scriptOf } from "../support/runtimes.js";

const confined = await compile("tests/programs/confined.c");

function queueFor(t, options) {
  const queue = Queue.open(`/ending-${crypto.randomUUID()}`, options);
  t.teardown(() => queue.unlink());
  return queue;
}

for (const [name, commandFor] of Object.entries(RUNTIMES)) {
  const needs = needsOf(name);
  test(`streams work: ${name}`, { needs }, async (t) => {
    const command = [...commandFor(`${ROOT}/tests/programs/stream_spec.js`), "", "streams"];
    reportSpec(t, await output(command, { timeout: 60_000 }));
    reportSpec(t, await output([confined, ...command, "worker"], { timeout: 60_000 }));
  });

  test(`a worker can be ended at any moment: ${name}`, { needs }, async (t) => {
    const command = commandFor(`${ROOT}/tests/programs/ending_workers.js`);
    const checks = [...["waiting", "loading", "exiting", "leaking"].map((check) => [...command, check]), [
      confined,
      ...command,
      "waiting",
    ]];
    for (const each of checks) {
      const { code, signal, stdout, stderr } = await run(each, { timeout: 60_000 });
      t.same({ code, signal, stdout }, { code: 0, signal: null, stdout: "ok\n" }, each.at(-1), { stderr });
    }
  });

  test(`unref lets a process end, and a send that close cuts short is never hidden: ${name}`, { needs }, async (t) => {
    const open = `const queue = Queue.open("${queueFor(t, { capacity: 1 }).name}");`;
    const waiting = `${open} queue.unref().receiveAsync({ timeout: 1e6 }); setTimeout(() => console.log("done"), 200);`;
    for (const prefix of [[], [confined]]) {
      t.equal(await output([...prefix, ...commandFor(scriptOf(waiting))], { timeout: 20_000 }), "done");
    }
    const sending = `${open} for (let i = 0; i < 2; i++) queue.sendAsync(new Uint8Array(1)); queue.close();`;
    t.match(await run(commandFor(scriptOf(sending))), { code: 1, stderr: /Cannot send .* it was closed/ });
  });
}

/** A process that keeps a reservation until its input ends. */
async function reserving(t, queue, module) {
  const script = scriptOf(`const room = Queue.open("${queue.name}").reserve(1); console.log();
    for await (const _ of process.stdin); room.bytes[0] = 65; room.commit();`);
  const holder = start(module ? [DENO, "run", "-A", "--no-config", script, module] : RUNTIMES.Node(script));
  t.teardown(() => holder.kill("SIGKILL"));
  await until(() => holder.output.stdout);
  return holder;
}

test("an end beside another's reservation is finished by that one, or by a receiver if it is killed", async (t) => {
  const peer = await compile("examples/queue_peer.c");
  for (const isKilled of [false, true]) {
    const queue = queueFor(t);
    const holder = await reserving(t, queue);
    const receiving = isKilled ? queue.receiveAsync().catch(({ code }) => code) : output([peer, "receive", queue.name]);
    await output(RUNTIMES.Node(scriptOf(`Queue.open("${queue.name}").end(); process.exit();`)));
    if (isKilled) holder.kill("SIGKILL");
    else holder.stdin.end();
    t.equal(await receiving, isKilled ? "EPIPE" : "A");
  }
});

test("where the other peers know nothing of that, the one that asked finishes it", { needs: ["git"] }, async (t) => {
  const queue = queueFor(t);
  const holder = await reserving(t, queue, `${(await installed("third")).directory}/mod.ts`);
  const receiving = output([await compile("examples/queue_peer.c"), "receive", queue.name]);
  queue.end();
  holder.stdin.end();
  t.equal(await receiving, "A");
});

test("the C and Python peers send, receive and end a stream", { needs: ["musl-tools", "python3"] }, async (t) => {
  const lines = Array.from({ length: 2000 }, (_, at) => String(at).padEnd(at % 501, "."));
  for (const peer of [[await compile("examples/queue_peer.c")], [PYTHON, `${ROOT}/examples/queue_peer.py`]]) {
    const [inward, outward, got] = [queueFor(t, { capacity: 500 }), queueFor(t, { capacity: 500 }), []];
    const sending = output([...peer, "send", inward.name], { input: lines.join("\n") }).then(() =>
      output([...peer, "end", inward.name])
    );
    const receiving = output([...peer, "receive", outward.name]);
    for await (const message of inward) {
      got.push(Buffer.from(message).toString());
      await outward.sendAsync(message);
    }
    outward.end();
    t.same([got, await sending, await receiving], [lines, "", lines.join("\n")]);
    t.match(await run([...peer, "send", inward.name], { input: "late" }), { code: 1, stderr: /Broken pipe/ });
  }
  t.match(await run(["musl-gcc", "-E", `${ROOT}/examples/queue.h`]), {
    code: 1,
    stderr: /layout of glibc's/,
  });
});

test("a peer of the last release works on the same queue, also after its end", { needs: ["git"] }, async (t) => {
  const [queue, { directory }] = [queueFor(t, { capacity: 64 }), await installed("second")];
  const script = scriptOf(`const queue = Queue.open("${queue.name}"); let sum = 0;
    for (let i = 0; i < 500; i++) sum += queue.receive()[0];
    try { queue.receive({ timeout: 200 }) } catch (error) { console.log(sum + " " + error.code) }`);
  const old = output([DENO, "run", "-A", "--no-config", script, `${directory}/mod.ts`]);
  for (let count = 0; count < 500; count++) await queue.sendAsync(Uint8Array.of(2));
  queue.end();
  t.equal(await old, "1000 ETIMEDOUT");
});

test("an awaited waiter that is busy, and then exits, passes a wake-up on to C", async (t) => {
  const name = `/passing-${process.pid}`;
  const [mutex, helper] = [Mutex.open(name), await compile("tests/programs/mutex_holder.c")];
  t.teardown(() => mutex.unlink());
  const holder = () => start([helper, name]);
  const first = holder();
  await until(() => first.output.stdout);
  const flag = `${scratch()}/go`;
  const busy = start(
    RUNTIMES.Node(scriptOf(`const fs = await import("node:fs"); Mutex.open("${name}").lockAsync();
    console.log(); while (!fs.existsSync("${flag}")); process.exit();`)),
  );
  await until(() => busy.output.stdout);
  const second = holder();
  t.teardown(() => [busy, second].forEach((child) => child.kill("SIGKILL")));
  await until(() => /futex/.test(fs.readFileSync(`/proc/${second.pid}/wchan`, "utf8")));
  first.stdin.end("u");
  t.equal(await until(() => second.output.stdout), "locked");
});

mountTest("a holder survives the kernel's freeing its lock for a namesake in another pid namespace", async (t) => {
  const name = `/namesake-${process.pid}`;
  const mutex = Mutex.open(name);
  t.teardown(() => mutex.unlink());
  const words = SharedMemory.open(name).map().view(Int32Array);
  const OWNER_DIED = 0x40000000;
  const script = scriptOf(`const fs = await import("node:fs");
    const [mutex, other] = [Mutex.open("${name}"), Mutex.open("${name}-other")]; other.unlink();
    for (let round = 0; round < 2; round++) {
      const held = mutex.lock(); console.log("held"); fs.readSync(0, new Uint8Array(1));
      held.unlock(); other.lock().unlock(); console.log("unlocked"); fs.readSync(0, new Uint8Array(1));
    }`);
  const holder = start(["unshare", "--pid", "--kill-child", ...RUNTIMES.Node(script)]);
  t.teardown(() => holder.kill("SIGKILL"));
  const lines = (count) => until(() => holder.output.stdout.split("\n").length > count);
  await lines(1);
  words[0] = OWNER_DIED;
  holder.stdin.write("x");
  await lines(2);
  const next = mutex.lock();
  t.equal(next.ownerDied, false, "if nobody has taken it, it is unlocked as usual");
  next.unlock();
  holder.stdin.write("x");
  await lines(3);
  words[0] = OWNER_DIED;
  const thief = mutex.lock();
  holder.stdin.end("xx");
  t.same(
    [thief.ownerDied, (await holder.ended).code, mutex.tryLock()],
    [true, 0, undefined],
    "and otherwise left to its new holder",
  );
  thief.unlock();
  t.ok(mutex.tryLock());
});
