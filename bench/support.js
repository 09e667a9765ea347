/** Interleaved rounds, and the tables that report them. */
import * as fs from "node:fs";

const median = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];

/** The rounds behind each set of medians. */
const roundsOf = new WeakMap();

/** Runs every contender once a round, in an order that rotates. Gives each one's median, or undefined if it refuses. */
export async function interleave(contenders, rounds = 7) {
  const entries = Object.entries(contenders);
  const samples = Object.fromEntries(entries.map(([name]) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    const first = round % entries.length;
    for (const [name, measure] of [...entries.slice(first), ...entries.slice(0, first)]) {
      samples[name].push(await measure());
    }
  }
  const medians = Object.fromEntries(
    entries.map(([name]) => [name, samples[name].includes(undefined) ? undefined : median(samples[name])]),
  );
  roundsOf.set(medians, samples);
  return medians;
}

/** Contenders for `interleave`: each of some clients, with the same arguments. */
export const running = (clients, args) =>
  Object.fromEntries(Object.entries(clients).map(([name, client]) => [name, () => client(...args)]));

/** In ascending order, each round's ratio of one of `interleave`'s contenders to another. */
function ratiosOf(medians, name, base) {
  const samples = roundsOf.get(medians);
  return samples[name].map((seconds, round) => seconds / samples[base][round]).sort((a, b) => a - b);
}

export const ratioOf = (medians, name, base) => median(ratiosOf(medians, name, base));

/** The median ratio, and the range of all but the highest and the lowest. */
export function ratioCell(medians, name, base) {
  if (medians[name] === undefined) return "refused";
  const ratios = ratiosOf(medians, name, base);
  const brief = (ratio) => ratio >= 9.95 ? digits(Math.round(ratio)) : ratio.toFixed(1);
  return `${brief(median(ratios))} (${brief(ratios[1])}–${brief(ratios.at(-2))})`;
}

/** The seconds that one call of `action` takes, over `count` of them. */
export function timeEach(count, action) {
  const start = performance.now();
  for (let index = 0; index < count; index++) action(index);
  return (performance.now() - start) / 1000 / count;
}

/** Whole runs differ by about a fifth, so a third digit would mean nothing. */
export const digits = (value) => value >= 10 ? String(Number(value.toPrecision(2))) : value.toPrecision(2);

export function time(seconds) {
  const [scale, unit] = seconds >= 1 ? [1, "s"] : seconds >= 1e-3 ? [1e3, "ms"] : [1e6, "µs"];
  return `${digits(seconds * scale)} ${unit}`;
}

export function printTable(title, head, rows) {
  const widths = head.map((_, column) => Math.max(3, ...[head, ...rows].map((row) => row[column].length)));
  const line = (cells) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`;
  console.log(
    [`\n${title}\n`, line(head), line(widths.map((width) => "-".repeat(width))), ...rows.map(line)].join("\n"),
  );
}

const targets = [];

/** Notes a figure that must be at most `most`. */
export function target(what, value, most) {
  targets.push([what, value.toPrecision(3), `≤ ${most}`, value <= most ? "met" : "missed"]);
}

export function printTargets() {
  printTable("Targets", ["ratio", "measured", "target", "result"], targets);
}

/** Runs `body` with something that has a `teardown`, as the tests' helpers want. */
export async function withTeardown(body) {
  const actions = [];
  try {
    return await body({ teardown: (action) => actions.unshift(action) });
  } finally {
    for (const action of actions) await action();
  }
}

/** The seconds for which the threads of a process have run. */
export function cpuOf(pid) {
  const ofThread = (thread) => Number(fs.readFileSync(`/proc/${pid}/task/${thread}/schedstat`, "utf8").split(" ")[0]);
  return fs.readdirSync(`/proc/${pid}/task`).reduce((sum, thread) => sum + ofThread(thread), 0) / 1e9;
}
