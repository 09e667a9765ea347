/** Which functions the preload library replaces in each mode, and in which versions. */
import { mountTest } from "../support/harness.js";
import { installed } from "../support/installs.js";
import { definedIn, LIBRARY_MODES, placesFor, symbolsOf } from "../support/library_modes.js";
import { compile, DENO, MMAPFS, output, ROOT, scratch } from "../support/processes.js";

const SOURCE = "tests/programs/versioned_calls.c";
/** Set if the tests are on another glibc than the machine's. */
const GLIBC = process.env.MMAPFS_TESTS_GLIBC;
const SAMPLES = ["mmap", "truncate", "open", "syscall", "stat", "execve", "realpath", "dlopen", "bind", "sem_init"];

mountTest("a process has only the replacements that its mode needs", async (t) => {
  const expected = {
    "mount": "mmap",
    "tmpfs": "mmap truncate",
    "tmpfs-rules": "mmap truncate open syscall execve",
    "directory": "mmap truncate open syscall stat execve realpath dlopen bind",
    "directory-alone": "mmap truncate open syscall stat execve realpath dlopen bind",
    "check": "mmap truncate open syscall stat execve sem_init",
    "directory-check": SAMPLES.join(" "),
  };
  for (const mode of Object.keys(LIBRARY_MODES)) {
    const names = (await definedIn(mode)).map(({ name }) => name);
    t.equal(SAMPLES.filter((name) => names.includes(name)).join(" "), expected[mode], mode);
  }
});

mountTest("where glibc has a replaced function in versions that differ, the library has each", async (t) => {
  const program = await compile(SOURCE, "plain", ["-Wl,--no-as-needed", "-lrt", "-ldl"]);
  const loaded = await output([program], { env: { LD_TRACE_LOADED_OBJECTS: "1" } });
  const glibcs = (await Promise.all(loaded.match(/(?<==> )\/\S+/g).map(symbolsOf))).flat();
  const own = await definedIn("directory-check");
  const versionsIn = (symbols, name) => symbols.filter((it) => it.name === name).map((it) => it.version).sort();
  const differing = [...new Set(own.map(({ name }) => name))].filter((name) => {
    const all = glibcs.filter((it) => it.name === name);
    return new Set(all.map((it) => it.version)).size > 1 && new Set(all.map((it) => it.address)).size > 1;
  });
  t.ok(differing.includes("glob"));
  for (const name of differing) t.same(versionsIn(own, name), versionsIn(glibcs, name), name);
});

mountTest("a program gets today's realpath and nftw in each mode", async (t) => {
  const right = await output([await compile(SOURCE)]);
  t.match(right, `/usr 0 on ${GLIBC ?? ""}`);
  for (const mode of Object.keys(LIBRARY_MODES)) {
    t.equal(await output([...(await placesFor(mode)).prefix, await compile(SOURCE)]), right, mode);
  }
});

mountTest("so do Node and Deno", async (t) => {
  const [starter, node] = GLIBC ? [["with-glibc"], `${ROOT}/.tools/node-20`] : [[], process.execPath];
  const commands = [[node, "-p", 'fs.realpathSync.native("/usr/.")'], [
    DENO,
    "eval",
    "-p",
    'Deno.realPathSync("/usr/.")',
  ]];
  for (const mode of ["mount", "directory", "check"]) {
    const { prefix } = await placesFor(mode);
    for (const command of commands) t.equal(await output([...prefix, ...starter, ...command]), "/usr", mode);
  }
});

mountTest(
  "so does a program that was linked to the release that had them in every mode",
  { needs: ["git"] },
  async (t) => {
    const [{ mmapfs }, program] = [await installed("third"), `${scratch()}/program`];
    const flags = (await output([mmapfs, "cflags"], { env: { XDG_CACHE_HOME: scratch() } })).split(" ");
    await output(["cc", `${ROOT}/${SOURCE}`, ...flags, "-o", program]);
    t.match(await output(["nm", "-D", "--with-symbol-versions", program]), /U realpath$/m, "it names no version");
    for (const mode of Object.keys(LIBRARY_MODES)) {
      t.match(await output([...(await placesFor(mode)).prefix, program]), /^\/usr 0 on /, mode);
    }
  },
);

mountTest("run and check inside each other share one library, which serves both", async (t) => {
  const [run, check] = [[MMAPFS, "run", "--driver", "preload", "-o", "freeze=first-map", "--"], [
    MMAPFS,
    "check",
    "--",
  ]];
  for (const prefix of [[...run, ...check], [...check, ...run]]) {
    t.match(await output([...prefix, "printenv", "LD_PRELOAD"]), /^[^:]*\/check\/[^:]*\n/);
  }
});
