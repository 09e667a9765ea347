/**
 * The preload library asks about, and records, only one call of each shape. So no rule may tell two calls of one shape
 * apart, and this compares the C function with the rules on pairs of calls that are nearly the same.
 */
import { describeEntry, reasonOf } from "../../dist/cli/porting/refusals.js";
import { deriveProfile, MAP, PROFILES } from "../../dist/mod.js";
import {
  encodeQuestion,
  FACT,
  KINDS,
  OP,
  QUESTION_BYTES,
  readQuestion,
  TEXT_BYTES,
} from "../../dist/shm/protocol/messages.js";
import { test } from "../support/harness.js";
import { compile, output, ROOT } from "../support/processes.js";
import { seeded } from "../support/random.js";

const PAIRS = 30_000;
const WORDS = ["addr", "length", "offset", "size", "position", "fd", "regions"];
const OTHER_CALLS = Object.values(PROFILES).flatMap(({ otherRules = [] }) => otherRules.flatMap(({ calls }) => calls));
const { below, pick, chance } = seeded(1);

/** Of any magnitude, and often at or beside a power of two or a page. */
function number() {
  const power = 1n << BigInt(chance(0.9) ? below(40) : below(63));
  const value = chance(0.3) ? power : power + power * BigInt(below(1000)) / 1000n;
  return pick([value, value & -4096n, value & -16384n, value & -16384n, value - 1n, value + 1n]);
}

function randomCall() {
  const op = OP[pick("MAP MAP MAP MAP PROTECT UNMAP SYNC RESIZE SHM_OPEN SEM_OPEN WRITE OTHER".split(" "))];
  const kind = op === OP.MAP ? pick(["shm", "file", "device", "anonymous"]) : "shm";
  const type = pick([MAP.SHARED, MAP.PRIVATE]) | (chance(0.2) ? MAP.FIXED : 0) | (kind === "anonymous" ? MAP.ANON : 0);
  const length = number();
  return {
    op,
    function: pick(OTHER_CALLS),
    kind: KINDS.indexOf(kind),
    addr: chance(0.5) ? 0n : number(),
    length: op === OP.SEM_OPEN ? BigInt(below(40)) : length,
    offset: chance(0.6) || op === OP.OTHER ? 0n : number(),
    size: pick([length, length * 4n & (1n << 62n) - 1n, number()]),
    prot: pick([1, 3, 3]),
    flags: op === OP.MAP ? type : pick([4, 0x42]),
    fd: kind === "anonymous" ? -1n : 3n,
    rights: 6,
    facts: FACT.SCANNED | FACT.DATA_SPACE | FACT.READABLE | FACT.WRITABLE | FACT.SLASH,
  };
}

function varied(call) {
  const word = chance(0.4) ? "length" : pick(WORDS);
  // Only `check` counts System V segments. A limit on regions is the kernel's business.
  if (word === "regions") return call.op === OP.OTHER ? { ...call, regions: below(64) } : call;
  if (word === "fd") return { ...call, fd: below(8) };
  const [old, step] = [call[word] ?? 0n, pick([1n, 4096n, 16384n])];
  const near = pick([
    old + step,
    old > step ? old - step : 0n,
    old * BigInt(600 + below(900)) / 1000n & -16384n | old % 16384n,
  ]);
  return { ...call, [word]: BigInt.asUintN(63, chance(0.8) ? near : number()) };
}

const calls = Array.from({ length: PAIRS }, randomCall).flatMap((call) => [varied(call), varied(call)]);
const messages = calls.map(encodeQuestion);
const program = await compile("tests/programs/shapes.c", "plain", [`-I${ROOT}/preload/include`]);
const size = QUESTION_BYTES - TEXT_BYTES;
const shapes = (await output([program], { input: Buffer.concat(messages.map((bytes) => bytes.subarray(0, size))) }))
  .split("\n");
const entries = calls.map((call, index) => ({
  function: call.op === OP.OTHER ? call.function : "",
  question: readQuestion(messages[index]),
}));

/** Says which rule tells two calls of one shape apart, if any does. */
function conflictUnder(profile) {
  for (const page of new Set([4096, profile.traits.pageSize ?? 4096])) {
    const seen = new Map();
    for (const [index, entry] of entries.entries()) {
      const [key, rule] = [`${shapes[index]} ${entry.function}`, reasonOf(profile, entry, page)?.name];
      if (!seen.has(key)) seen.set(key, { entry, rule });
      const first = seen.get(key);
      if (first.rule === rule) continue;
      const told = [first, { entry, rule }].map((it) =>
        `${describeEntry(it.entry, page)} with size ${it.entry.question.size} gets ${it.rule ?? "no refusal"}`
      );
      return `${told.join(", but ")}. shape_of in preload/library/state/describe.c must tell them apart too.`;
    }
  }
}

for (const profile of Object.values(PROFILES)) {
  test(`calls of one shape get one verdict: ${profile.name}`, (t) => t.equal(conflictUnder(profile), undefined));
}

test("a limit at a power of two needs no change to the shapes, and any other is noticed", (t) => {
  const limitedTo = (bytes) =>
    deriveProfile(PROFILES.linux, {
      name: "limited",
      rules: {
        mmap: [{ name: "at-most", errno: "ENOMEM", manual: "", when: "", applies: (call) => call.length > bytes }],
      },
    });
  t.equal(conflictUnder(limitedTo(256n << 20n)), undefined);
  for (const bytes of [100_000n, 300n << 20n, 3n << 30n]) t.match(conflictUnder(limitedTo(bytes)), /at-most.*shape_of/);
});
