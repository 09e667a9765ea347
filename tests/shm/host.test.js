/** Importing and using the package does nothing that the program around it could notice. */
import * as fs from "node:fs";
import { pathToFileURL } from "node:url";
import { test } from "../support/harness.js";
import { compile, DENO, output, ROOT, run, scratch } from "../support/processes.js";
import { needsOf, reportSpec, RUNTIMES, scriptOf } from "../support/runtimes.js";

const confined = await compile("tests/programs/confined.c");

for (const [name, commandFor] of Object.entries(RUNTIMES)) {
  const needs = needsOf(name);
  test(`fake timers and closed mappings harm nothing: ${name}`, { needs }, async (t) => {
    const command = [...commandFor(`${ROOT}/tests/programs/host_spec.js`), "", "host"];
    for (const prefix of [[], [confined]]) reportSpec(t, await output([...prefix, ...command], { timeout: 60_000 }));
  });

  test(`importing changes no prototype, and adds no listener: ${name}`, { needs }, async (t) => {
    const script = `${scratch()}/script.mjs`;
    fs.writeFileSync(
      script,
      `import { Worker } from "node:worker_threads";
      const look = () => [Worker.prototype.terminate, process.exit, ...process.eventNames().flatMap((it) => process.listeners(it))];
      const before = look();
      const queue = (await import(process.argv[2])).Queue.open("/host-" + process.pid);
      queue.unlink();
      console.log(JSON.stringify(look().filter((it) => !before.includes(it)).map(String)));`,
    );
    t.equal(await output(commandFor(script)), "[]");
  });

  if (!name.includes("Node")) continue;
  test(`a worker is held up by no other, and serves an exit listener: ${name}`, { needs, isSlow: true }, async (t) => {
    const command = commandFor(`${ROOT}/tests/programs/ending_workers.js`);
    for (const check of ["flushing", "unrelated", "nested", ...Array(8).fill("mapping")]) {
      const { code, signal, stdout, stderr } = await run([confined, ...command, check], { timeout: 60_000 });
      t.same({ code, signal, stdout }, { code: 0, signal: null, stdout: "ok\n" }, check, { stderr });
    }
  });
}

test("a program that Bun has compiled can await a queue where there is no io_uring", { needs: ["bun"] }, async (t) => {
  const [directory, bun] = [scratch(), RUNTIMES.Bun("")[0]];
  fs.writeFileSync(
    `${directory}/main.js`,
    `import { Channel } from ${JSON.stringify(`${ROOT}/dist/mod.js`)};
    const channel = Channel.open("/compiled-" + process.pid);
    channel.unlink();
    setTimeout(() => channel.send("sent"), 50);
    setTimeout(() => channel.end(), 100);
    for await (const value of channel) console.log(value);`,
  );
  await output([bun, "build", "--compile", "main.js", "--outfile", "main"], { cwd: directory });
  t.equal(await output([confined, `${directory}/main`], { cwd: directory }), "sent");
});

test("Deno's permission for libc alone is refused with the cure", async (t) => {
  const script = scriptOf(`try { Queue.open("/never") } catch (error) { console.log(error.code, error.message) }`);
  const flags = ["--no-config", "--no-prompt", "--allow-read", "--allow-ffi=libc.so.6"];
  t.match(await output([DENO, "run", ...flags, script, `${ROOT}/mod.ts`]), /^EACCES .*--allow-ffi, with no list/);
});

test("importing loads none of the mount's code", (t) => {
  const loaded = new Set([pathToFileURL(`${ROOT}/dist/mod.js`).href]);
  for (const url of loaded) {
    for (const [, path] of fs.readFileSync(new URL(url), "utf8").matchAll(/\b(?:from|^import) "(\..*)";$/gm)) {
      loaded.add(new URL(path, url).href);
    }
  }
  t.same([...loaded].flatMap((url) => /\/dist\/((?:fs|cli)\/.*)/.exec(url)?.[1] ?? []), ["fs/mounting/mount.js"]);
  t.ok(loaded.size > 50);
});
