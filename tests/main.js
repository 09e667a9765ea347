/** Runs test files, two at a time. scripts/test starts it, and has the usage. */
import { spawn } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { constants } from "node:os";
import { relative, resolve } from "node:path";
import { GLIBCS, onGlibc } from "./support/glibcs.js";
import { below } from "./support/pages.js";
import { MMAPFS, output, ROOT, scratch } from "./support/processes.js";
import { Report } from "./support/report.js";
import { ALL_TOOLS, BASIC_TOOLS, provide } from "./support/tools.js";

const JOBS = 2;
/** Each test has a time-out of its own. This is for a file that hangs outside its tests. */
const SILENCE = 1_800_000;
const USAGE = "scripts/test [--all] [--glibc=VERSION] [--grep=/PATTERN/] [FILE...]";

const fileOf = (name) => `tests/${name}.test.js`;

/** The files of the quick tests. */
const QUICK = [
  "cli/check",
  "cli/run",
  "fs/clients",
  "fs/mounting",
  "fs/options",
  "fs/rules",
  "fs/tmpfs",
  "preload/alone",
  "preload/driver",
  "preload/driver_pools",
  "preload/driver_rules",
  "preload/every_call",
  "preload/layouts",
  "preload/pools",
  "preload/profiles",
  "preload/splits",
  "shm/library",
  "shm/sync",
  "vm/behaviours",
  "vm/kernel",
  "vm/properties",
  "vm/rules",
].map(fileOf);

/** The files that run on other releases of glibc too. */
const ON_EACH_GLIBC = [
  "cli/check",
  "preload/correct_programs",
  "preload/driver_rules",
  "preload/every_call",
  "preload/exports",
  "preload/manuals",
  "preload/pools",
  "preload/qnx",
  "preload/safety",
  "preload/scope",
  "preload/splits",
].map(fileOf);

const nameOf = (file) => file.replace(/^tests\/|\.test\.js$/g, "");

function quit(message) {
  console.error(`mmapfs: ${message}`);
  process.exit(2);
}

function readArguments(args) {
  const flags = args.filter((word) => word.startsWith("-"));
  // scripts/isolated has given the checkout another path.
  const named = args.filter((word) => !word.startsWith("-")).map((file) => file.replace(/^\/.*\/(?=tests\/)/, ""));
  const unknown = flags.find((flag) => !/^--(all$|glibc=|grep=)/.test(flag));
  if (unknown) quit(`There is no flag ${unknown}. Usage: ${USAGE}`);
  const missing = named.find((file) => !file.endsWith(".test.js") || !fs.existsSync(file));
  if (missing) quit(`There is no test file ${missing}; give its path from the top of the checkout`);
  const valueOf = (name) => flags.find((flag) => flag.startsWith(`${name}=`))?.slice(name.length + 1);
  const glibc = valueOf("--glibc");
  if (glibc !== undefined && !(glibc in GLIBCS)) quit(`--glibc takes ${Object.keys(GLIBCS).join(" or ")}`);
  return {
    named: named.map((file) => relative(ROOT, resolve(file))),
    isAll: flags.includes("--all"),
    grep: valueOf("--grep"),
    glibc,
  };
}

const [waiting, running] = [[], new Set()];

for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, async () => {
    waiting.length = 0;
    await Promise.all([...running].map((child) => process.kill(-child.pid, "SIGTERM") && once(child, "exit")));
    process.exit(128 + constants.signals[signal]);
  });
}

async function runFile(report, { file, title = nameOf(file), prefix = [] }, env) {
  const [program, ...args] = [...prefix, process.execPath, file];
  // In a process group of its own, so that a signal can end the mounts that it has started too.
  const child = spawn(program, args, { env, detached: true, stdio: ["ignore", "pipe", "inherit"] });
  running.add(child.on("exit", () => running.delete(child)));
  const parser = report.parserFor(title);
  const timer = setTimeout(() => child.kill("SIGKILL"), SILENCE);
  child.stdout.on("data", () => timer.refresh()).pipe(parser);
  const [[code, signal], [results]] = await Promise.all([once(child, "exit"), once(parser, "complete")]);
  clearTimeout(timer);
  if (results.fail === 0 && (code !== 0 || !results.ok || results.count === 0)) {
    report.fail(title, `It ended with ${signal ?? `status ${code}`}, after ${results.count} tests.`);
  }
}

async function jobsOn(report, glibc, files) {
  try {
    if (process.getuid() !== 0) throw new Error("it needs root");
    provide(["node-20"]);
    const prefix = await onGlibc(glibc);
    return files.map((file) => ({ file, prefix, title: `${nameOf(file)} on glibc ${glibc}` }));
  } catch (error) {
    report.cannotRun(`glibc ${glibc}`, error.message);
    return [];
  }
}

const { named, isAll, grep, glibc } = readArguments(process.argv.slice(2));
const isQuick = named.length === 0 && !isAll && !glibc;
const everyFile = below("tests", ".test.js").sort();
const files = named.length > 0 ? named : glibc ? ON_EACH_GLIBC : isQuick ? QUICK : everyFile;

// The tests of a named file install what they need as they come to it.
if (named.length === 0) provide(isAll ? ALL_TOOLS : BASIC_TOOLS);
// The preload library is built once, for every user of the tests.
if (files.some((file) => !file.startsWith("tests/vm/"))) {
  const cache = process.getuid() === 0 ? { XDG_CACHE_HOME: "/var/cache" } : {};
  await output([MMAPFS, "cflags"], { env: cache }).catch((error) => quit(error.message));
}

const env = { ...process.env, MMAPFS_TESTS: isQuick ? "quick" : "all", MMAPFS_TESTS_SHARE: scratch(), TAP_GREP: grep };
const report = new Report();
waiting.push(...glibc ? await jobsOn(report, glibc, files) : files.map((file) => ({ file })));
if (isAll && named.length === 0 && !glibc) {
  for (const other of Object.keys(GLIBCS)) waiting.push(...await jobsOn(report, other, ON_EACH_GLIBC));
}
await Promise.all(Array.from({ length: JOBS }, async () => {
  while (waiting.length > 0) await runFile(report, waiting.shift(), env);
}));
report.summarize(isQuick ? everyFile.filter((file) => !QUICK.includes(file)).map(nameOf) : []);
if (report.passed + report.failures.length === 0) console.error("mmapfs: No test ran");
process.exitCode = report.passed > 0 && report.failures.length === 0 ? 0 : 1;
