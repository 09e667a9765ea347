/** One set of checks runs on tmpfs and in each mode. Only the differences in the table of docs/tmpfs.md may show. */
import * as fs from "node:fs";
import { mountTest, test } from "../support/harness.js";
import { MODES, mountFor } from "../support/mounts.js";
import { ALICE, MMAPFS, output, PYTHON, ROOT } from "../support/processes.js";

const LISTED = fs.readFileSync(`${ROOT}/docs/tmpfs.md`, "utf8").split("\n").filter((line) => line.startsWith("|"))
  .slice(2).map((line) => line.split("|").slice(1, -1).map((cell) => cell.trim()))
  .map(([where, , checks]) => ({ where: where.replaceAll("`", "").split(", "), checks: checks.split("; ") }));

async function answersOf(directory, { prefix = [], user } = {}) {
  return JSON.parse(await output([...prefix, PYTHON, `${ROOT}/tests/programs/checks`, directory], { user }));
}

const onTmpfs = new Map();

function tmpfsAnswers(user) {
  if (!onTmpfs.has(user)) onTmpfs.set(user, answersOf("/dev/shm", { user }));
  return onTmpfs.get(user);
}

/** The first place at which two answers differ, if they do. */
function difference(own, right) {
  if (JSON.stringify(own) === JSON.stringify(right)) return undefined;
  if (!Array.isArray(own) || !Array.isArray(right)) {
    return `${JSON.stringify(own)}, not ${JSON.stringify(right)}`.slice(0, 900);
  }
  const at = Math.max(0, right.findIndex((item, index) => difference(own[index], item)));
  return `at ${at}: ${difference(own[at], right[at])}`;
}

/** The checks that have differed in some mode. */
const differing = new Set();

async function agrees(t, tags, directory, how) {
  const [right, own] = [await tmpfsAnswers(how.user), await answersOf(directory, how)];
  const excused = LISTED.filter(({ where }) => ["every mode", ...tags].some((tag) => where.includes(tag)));
  t.same(Object.keys(own), Object.keys(right), "every check ran");
  for (const name of Object.keys(right)) {
    const found = difference(own[name], right[name]);
    if (found) differing.add(name);
    if (!excused.some(({ checks }) => checks.includes(name))) t.equal(found, undefined, name);
  }
}

test("the checks pass on tmpfs, and its random calls both succeed and fail", async (t) => {
  const answers = await tmpfsAnswers(undefined);
  t.same(Object.entries(answers).filter(([, answer]) => String(answer).startsWith("failed")), []);
  const results = answers["random calls give the same results"];
  t.ok(new Set(results).size > 200 && results.filter((line) => /: E[A-Z]+$/.test(line)).length < 0.7 * results.length);
});

/** A backing directory on tmpfs, whose answers are then the right ones. */
function memoryDirectory(t) {
  const directory = fs.mkdtempSync("/dev/shm/backing-");
  t.teardown(() => fs.rmSync(directory, { recursive: true }));
  return directory;
}

for (
  const [name, tags, how] of [
    ["passthrough", ["passthrough", "no library", "reserve=on"], {}],
    ["on Node", ["passthrough", "no library", "reserve=on"], MODES["on Node"]],
    ["sparse", ["passthrough", "no library"], { extra: ["-o", "reserve=off"] }],
    ["no root", ["page cache", "shared store", "reserve=on"], MODES["no root"]],
    ["passthrough=off", ["page cache", "reserve=on"], MODES["passthrough=off"]],
    ["fuse-native", ["page cache", "fuse-native", "reserve=on"], MODES["fuse-native"]],
    ["freeze", ["passthrough", "no library", "reserve=on", "freeze"], { extra: ["-o", "freeze=grow-only"] }],
  ]
) {
  mountTest(`a mount answers as tmpfs does: ${name}`, async (t) => {
    const { directory, user, child } = await mountFor(t, [], how);
    await agrees(t, tags, directory, { user });
    t.equal(child.output.stderr, "", "the server had nothing to complain of");
  });
}

mountTest("a backing directory answers as tmpfs does, and is left empty", async (t) => {
  const backing = memoryDirectory(t);
  const { directory, stop } = await mountFor(t, ["--backing", backing]);
  await agrees(t, ["passthrough", "no library", "shared store", "reserve=on"], directory, {});
  await stop();
  t.same(fs.readdirSync(backing, { recursive: true }), [".mmapfs", ".mmapfs/format"]);
});

for (
  const [who, user, tags] of [["root", undefined, ["passthrough"]], ["another user", ALICE, [
    "page cache",
    "run without root",
  ]]]
) {
  mountTest(
    `run answers as tmpfs does, as ${who}`,
    (t) => agrees(t, [...tags, "reserve=on"], "/dev/shm", { prefix: [MMAPFS, "run", "--"], user }),
  );
}

mountTest("the table lists no check that agrees everywhere", (t) => {
  t.same(LISTED.flatMap(({ checks }) => checks).filter((name) => name !== "" && !differing.has(name)), []);
});
