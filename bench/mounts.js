/** The same C client on mmapfs, tmpfs and bindfs. */
import { makeAll, SUBJECTS } from "./subjects.js";
import { digits, interleave, printTable, ratioCell, ratioOf, running, target, time, withTeardown } from "./support.js";

const LIFE = "an object's life";
const TOUCH = "first touch of 256 MiB";
/** The client's arguments, and the most that some subjects may take, as a ratio to tmpfs. */
const WORKS = {
  "rewrite a mapped 256 MiB": [["rewrite"], { mmapfs: 1.05 }],
  [TOUCH]: [["touch"], { mmapfs: 1.1 }],
  "futex ping-pong": [["futex"], { mmapfs: 1.05 }],
  "mmap and munmap": [["map-object"], { "run": 1.5, "run, no root": 1.5 }],
  "mprotect": [["protect"], { run: 1.5 }],
  "read(2), 4 KiB": [["read", 4096], { mmapfs: 1.1 }],
  "read(2), 1 MiB": [["read", 2 ** 20], { mmapfs: 1.1 }],
  "write(2), 4 KiB": [["write", 4096], { "reserve=off": 1.5 }],
  "write(2), 1 MiB": [["write", 2 ** 20], { mmapfs: 2.5 }],
  "the same, in cache": [["write-cached", 0], {}],
  "the same, in cache, unaligned": [["write-cached", 16], {}],
  [LIFE]: [["cycle"], { "mmapfs": 5.5, "run, no root": 12 }],
};
const MAIN = ["mmapfs", "reserve=off", "run", "no root", "run, no root", "bindfs"];
const VARIANTS = ["freeze=first-map", "qshrmemctl=0", "two clients", "fuse-native"];

/** Prints a table of some subjects. Gives the medians, by work and subject. */
function compare(title, names, rounds) {
  return withTeardown(async (t) => {
    const clients = await makeAll(t, [...new Set([...names.map((name) => SUBJECTS[name].base), ...names])]);
    const [medians, rows] = [{}, []];
    for (const [work, [args, most]] of Object.entries(WORKS)) {
      // The servers' compilers get some seconds to warm up.
      if (work === LIFE) await interleave(running(clients, ["cycle", 3]), 1);
      const own = medians[work] = await interleave(running(clients, args), rounds);
      rows.push([work, time(own.tmpfs), ...names.map((name) => ratioCell(own, name, SUBJECTS[name].base))]);
      for (const name of names) {
        if (most[name]) target(`${work}: ${name}, to tmpfs`, ratioOf(own, name, "tmpfs"), most[name]);
      }
    }
    printTable(title, ["work", "tmpfs", ...names], rows);
    return medians;
  });
}

/** Gives the ratios to tmpfs, by work and subject. */
export async function benchMounts() {
  const medians = await compare("Time, as a ratio to tmpfs", MAIN, 15);
  target(`${LIFE} under run, to the mount's`, ratioOf(medians[LIFE], "run", "mmapfs"), 1.1);
  const ratios = (own) => Object.fromEntries(MAIN.map((name) => [name, ratioOf(own, name, "tmpfs")]));
  return Object.fromEntries(Object.entries(medians).map(([work, own]) => [work, ratios(own)]));
}

export async function benchVariants() {
  await compare("Other mounts, as a ratio to tmpfs under the same load", VARIANTS, 5);
}

/** What depends on an object's size, and on the number of objects. */
export function benchSizes() {
  return withTeardown(async (t) => {
    const { tmpfs, mmapfs, "no root": own } = await makeAll(t, ["tmpfs", "mmapfs", "no root"]);
    const rows = [];
    for (const size of [8, 32, 48, 64]) {
      const medians = await interleave(running({ tmpfs, own }, ["rewrite", size]), 3);
      rows.push([`${size} MiB`, time(medians.tmpfs), time(medians.own), digits(medians.own / medians.tmpfs)]);
    }
    printTable("Rewriting a mapping on a mount without root, by size", ["size", "tmpfs", "no root", "ratio"], rows);
    target("memory of a small object, to tmpfs", await mmapfs("footprint") / await tmpfs("footprint"), 1);

    const huge = await interleave(running(await makeAll(t, ["tmpfs, huge pages", "huge pages"]), ["touch"]), 9);
    target(`${TOUCH} with huge=within_size, to such a tmpfs`, huge["huge pages"] / huge["tmpfs, huge pages"], 1.1);

    const crowds = { few: mmapfs, many: await SUBJECTS.mmapfs.make(t) };
    await crowds.few("populate", 10_000);
    await crowds.many("populate", 100_000);
    const { few, many } = await interleave(running(crowds, ["cycle"]), 9);
    target(`${LIFE} among 100,000 objects, to 10,000`, many / few, 1.2);
  });
}
