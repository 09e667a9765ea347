import * as fs from "node:fs";
import { pathToFileURL } from "node:url";
import { mountTest, test } from "../support/harness.js";
import { isMounted, MODES, mountFor } from "../support/mounts.js";
import { ALICE, compile, DENO, MMAPFS, output, PYTHON, ROOT, run, scratch, until } from "../support/processes.js";
import { needsOf, NODE_20, reportSpec, RUNTIMES } from "../support/runtimes.js";

const SPEC = `${ROOT}/tests/programs/library_spec.js`;

async function passes(t, command, args, options) {
  const probe = await compile("tests/programs/probe.c", "typed");
  reportSpec(t, await output([...command, probe, ...args], { timeout: 60_000, ...options }));
}

for (const [name, commandFor] of Object.entries(RUNTIMES)) {
  const needs = ["python3", ...needsOf(name)];
  const command = commandFor(SPEC);
  test(`the library works with no mount: ${name}`, { needs }, (t) => passes(t, command, ["plain"]));
  test(`the library works in a worker: ${name}`, { needs }, (t) => passes(t, command, ["plain", "worker"]));
  test(`the library works without io_uring: ${name}`, { needs, isSlow: true }, async (t) => {
    await passes(t, [await compile("tests/programs/confined.c"), ...command], ["plain"], {
      env: { FEW_WAITS: "1" },
    });
  });
  test(`a worker or a process can end during a wait: ${name}`, { needs }, async (t) => {
    for (const prefix of [[], [await compile("tests/programs/confined.c")]]) {
      t.equal(
        await output([...prefix, ...commandFor(`${ROOT}/tests/programs/abandoned_wait.js`)], { timeout: 20_000 }),
        "done",
      );
    }
  });
  if (name === "Bun") continue;
  mountTest(`the library mounts, and uses its mount: ${name}`, { needs }, (t) => passes(t, command, ["mounted"]));
  mountTest(
    `the library mounts from a worker: ${name}`,
    { needs, isSlow: true },
    (t) => passes(t, command, ["mounted", "worker"]),
  );
  mountTest(`the library works, and mounts, without root: ${name}`, { needs, isSlow: true }, async (t) => {
    for (const group of ["plain", "mounted"]) await passes(t, command, [group], { user: ALICE });
  });
}

test(
  "Node 20 detaches views, silently, also where its internals are deprecated",
  { needs: ["python3", ...needsOf("Node 20")], isSlow: true },
  async (t) => {
    const [, ...args] = RUNTIMES.Node(SPEC);
    await passes(t, [NODE_20, "--pending-deprecation", "--throw-deprecation", ...args], ["plain"]);
  },
);

mountTest("Bun uses a mount and its pools, and says that it cannot start one", { needs: ["bun"] }, async (t) => {
  const { directory } = await mountFor(t, ["-o", "freeze=first-map,pool=ram=1M"]);
  const script = `${scratch()}/script.mjs`;
  fs.writeFileSync(
    script,
    `const { mount, SharedMemory, TypedMemory } = await import(process.argv[2]), root = "${directory}";
    const shm = SharedMemory.create("/a", 4, { root });
    shm.map();
    try { shm.resize(8) } catch (error) { console.log(error.code) }
    console.log(String(TypedMemory.open("ram", { root }).allocate(4096).length));
    await mount("${scratch()}").catch((error) => console.log(error.code, error.message));`,
  );
  t.match(await output(RUNTIMES.Bun(script)), /^EPERM\n4096\nENOTSUP Cannot mount from Bun/);
});

const deno = (flags, code, options) =>
  run([DENO, "run", "--no-config", "--no-prompt", ...flags, "-"], {
    input: `import * as m from "${pathToFileURL(`${ROOT}/mod.ts`)}"; ${code}`,
    ...options,
  });

test("Vm needs no permission and loads no native code, and a missing permission is named", async (t) => {
  t.match(await deno([], "console.log(new m.Vm().pageSize + '')"), { stdout: "4096\n" });
  const caught = (call) => `try { await ${call} } catch (error) { console.log(error.code, error.message) }`;
  t.match(await deno([], caught("m.SharedMemory.open('/a')")), {
    stdout: /^EACCES .*add --allow-ffi, with no list of libraries\n$/,
  });
  t.match(await deno(["--allow-ffi"], caught(`m.mount('${scratch()}')`)), { stdout: /^EACCES .*add --allow-env\n$/ });
  const script =
    "const { Vm } = await import('mmapfs'); new Vm().spawn(); console.log(fs.readFileSync('/proc/self/maps', 'utf8').includes('.node'))";
  t.equal(
    await output([process.execPath, "--input-type=module", "-e", `import fs from 'node:fs'; ${script}`], { cwd: ROOT }),
    "false",
  );
});

mountTest("a mount ends with the process that made it", async (t) => {
  const directory = scratch();
  t.match(await deno(["--allow-ffi", "--allow-env"], `console.log((await m.mount("${directory}")).description)`), {
    code: 0,
    stdout: /passthrough/,
  });
  t.ok(await until(() => !isMounted(directory)));
});

mountTest("the library works on a fuse-native mount, and under run without root", async (t) => {
  const use = (root) =>
    `using shm = m.SharedMemory.create("/a", 1 << 20, { root: "${root}" }); shm.map().bytes[0] = 7;
    console.log(Deno.readFileSync("${root}/a")[0] + "", Deno.readTextFileSync("/proc/self/maps").includes("${root}/a") + "")`;
  const { directory } = await mountFor(t, [], MODES["fuse-native"]);
  t.match(await deno(["-A"], use(directory)), { stdout: "7 true\n" });
  t.same(fs.readdirSync(directory), ["a"]);
  const input = `import * as m from "${pathToFileURL(`${ROOT}/mod.ts`)}"; ${use("/dev/shm")}`;
  t.equal(
    await output([MMAPFS, "run", "--", DENO, "run", "-A", "--no-config", "-"], { input, user: ALICE }),
    "7 true",
  );
});

test("the examples run: Deno feeds Python, and Node takes turns with C", { needs: ["python3"] }, async (t) => {
  const name = `/frames-${process.pid}`;
  const [, consumed] = await Promise.all([
    output([DENO, "run", "--allow-ffi", "--config", `${ROOT}/deno.json`, `${ROOT}/examples/producer.js`, name]),
    output([PYTHON, `${ROOT}/examples/consumer.py`, name]),
  ]);
  t.same(
    consumed.split("\n"),
    Array.from({ length: 10 }, (_, index) => `frame ${index + 1}: sum ${(index + 1) << 20}`),
  );
  const turns = await output([process.execPath, `${ROOT}/examples/turns.js`, await compile("examples/turns.c")]);
  t.same(turns.split("\n"), Array.from({ length: 11 }, (_, turn) => `${turn % 2 ? "c" : "node"} ${turn}`));
});
