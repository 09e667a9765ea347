/** Interleaved rounds, and the tables that report them. */

const median = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];

/** Runs every contender once a round, in an order that rotates. Gives each one's median, or undefined if it refuses. */
export async function interleave(contenders, rounds = 7) {
  const entries = Object.entries(contenders);
  const samples = Object.fromEntries(entries.map(([name]) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (
      const [name, measure] of [...entries.slice(round % entries.length), ...entries.slice(0, round % entries.length)]
    ) {
      samples[name].push(await measure());
    }
  }
  return Object.fromEntries(
    entries.map(([name]) => [name, samples[name].includes(undefined) ? undefined : median(samples[name])]),
  );
}

/** The seconds that one call of `action` takes, over `count` of them. */
export function timeEach(count, action) {
  const start = performance.now();
  for (let index = 0; index < count; index++) action(index);
  return (performance.now() - start) / 1000 / count;
}

export const digits = (value) => value >= 100 ? value.toFixed(0) : value.toPrecision(3);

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
  targets.push([what, digits(value), `≤ ${most}`, value <= most ? "met" : "missed"]);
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
