/** The same C client on mmapfs, tmpfs and bindfs. */
import { makeAll, SUBJECTS } from "./subjects.js";
import { digits, interleave, printTable, target, time, withTeardown } from "./support.js";

const CYCLE = "create to unlink, 64 KiB";
const WORKS = {
  "rewrite a mapped 256 MiB": { args: ["rewrite"], most: 1.05 },
  "futex ping-pong": { args: ["futex"], most: 1.05 },
  "create and first touch 256 MiB": { args: ["touch"], most: 0.77 },
  "read(2), 4 KiB": { args: ["read", 4096], most: 1.1 },
  "read(2), 1 MiB": { args: ["read", 2 ** 20], most: 1.1 },
  [CYCLE]: { args: ["cycle"], most: 5.5 },
};
const ROUNDS = 9;
const TABLES = [["mmapfs", "no root", "run, no root", "fuse-native", "bindfs"], [
  "freeze=first-map",
  "qshrmemctl=0",
  "two clients",
  "run",
]];

const running = (clients, args) =>
  Object.fromEntries(Object.entries(clients).map(([name, client]) => [name, () => client(...args)]));

/** The cycle's cost among 100,000 objects, over its cost among 10,000. */
function crowding(name) {
  return withTeardown(async (t) => {
    const crowds = {};
    for (const count of [10_000, 100_000]) {
      crowds[count] = await SUBJECTS[name].make(t);
      await crowds[count]("populate", name.includes("two") ? count / 2 : count);
    }
    const medians = await interleave(running(crowds, ["cycle"]), ROUNDS);
    return medians[100_000] / medians[10_000];
  });
}

async function benchSizes(clients) {
  const rows = [];
  for (const size of [8, 32, 40, 48, 64]) {
    const medians = await interleave(running({ tmpfs: clients.tmpfs, own: clients["no root"] }, ["rewrite", size]), 3);
    rows.push([`${size} MiB`, time(medians.tmpfs), time(medians.own), digits(medians.own / medians.tmpfs)]);
  }
  printTable("Rewriting a mapping on a mount without root, by size", ["size", "tmpfs", "no root", "ratio"], rows);
}

/** Gives the ratios to tmpfs, by work and subject. */
export async function benchMounts() {
  const [medians, ratios, crowded] = [{}, {}, {}];
  await withTeardown(async (t) => {
    const clients = await makeAll(t, Object.keys(SUBJECTS));
    // The servers' compilers get a second to warm up.
    await interleave(running(clients, ["cycle"]), 5);
    for (const [work, { args }] of Object.entries(WORKS)) {
      const own = medians[work] = await interleave(running(clients, args), ROUNDS);
      ratios[work] = Object.fromEntries(TABLES.flat().map((name) => [name, own[name] / own[SUBJECTS[name].base]]));
    }
    target(
      "memory of a small object, to tmpfs",
      await clients.mmapfs("footprint") / await clients.tmpfs("footprint"),
      1,
    );
    await benchSizes(clients);
  });
  for (const name of ["tmpfs", ...TABLES.flat()]) {
    crowded[name] = SUBJECTS[name].isFresh ? "-" : digits(await crowding(name));
  }

  for (const names of TABLES) {
    const cell = (work, name) =>
      medians[work][name] === undefined ? "refused" : `${digits(ratios[work][name])} (${time(medians[work][name])})`;
    const rows = Object.keys(WORKS).map((
      work,
    ) => [work, time(medians[work].tmpfs), ...names.map((name) => cell(work, name))]);
    rows.push(["the same, 100,000 objects to 10,000", crowded.tmpfs, ...names.map((name) => crowded[name])]);
    printTable("Time, as a ratio to tmpfs under the same load", ["work", "tmpfs", ...names], rows);
  }
  for (const [work, { most }] of Object.entries(WORKS)) target(`${work}, to tmpfs`, ratios[work].mmapfs, most);
  target(`${CYCLE}, to bindfs`, medians[CYCLE].mmapfs / medians[CYCLE].bindfs, 0.67);
  target(`${CYCLE}, 100,000 objects to 10,000`, Number(crowded.mmapfs), 1.2);
  target("rewrite under run without root, to tmpfs", ratios["rewrite a mapped 256 MiB"]["run, no root"], 1.1);
  return ratios;
}
