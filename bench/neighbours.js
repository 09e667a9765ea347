/** What one client's long request costs another. */
import { createInterface } from "node:readline";
import { mountFor } from "../tests/support/mounts.js";
import { compile, MMAPFS, output, preloadPath, PYTHON, ROOT, sleep, start } from "../tests/support/processes.js";
import { clientOn, onTmpfs } from "./subjects.js";
import { cpuOf, digits, interleave, printTable, target, time, withTeardown } from "./support.js";

const OBJECTS = 100_000;
const UNLINKED = 2000;
const quietly = (...command) => output(["sh", "-c", '"$@" >/dev/null', "sh", ...command]);

/** The seconds that the slowest of a stream of small creates takes while `work` runs. */
async function slowestCreate(directory, work) {
  const creator = start([await compile("bench/client.c"), "slowest", directory]);
  await sleep(100);
  await work();
  await sleep(400);
  creator.stdin.end();
  return Number((await creator.ended).stdout);
}

async function benchStore(t, name, args) {
  const { directory } = await mountFor(t, args);
  await clientOn(directory)("populate", OBJECTS);
  const beside = (work, prepare = () => {}) => async () => {
    await prepare();
    return await slowestCreate(directory, work);
  };
  const big = `${directory}/big`;
  const fill = () => output(["fallocate", "-l", "900M", big]);
  const medians = await interleave({
    "nothing": beside(() => sleep(500)),
    "a listing": beside(() => quietly("ls", "-f", directory)),
    "statfs": beside(() => quietly("df", directory), () => sleep(1000)),
    "mmapfs ls": beside(() => quietly(MMAPFS, "ls", directory)),
    "unlinking 900 MiB": beside(() => output(["rm", big]), fill),
    "truncating 900 MiB": beside(() => output(["truncate", "-s", "0", big]), fill),
  }, 3);
  const { nothing, ...others } = medians;
  for (const [work, seconds] of Object.entries(others)) {
    target(`${name}: ms added beside ${work}`, (seconds - nothing) * 1000, 20);
  }
  const timed = (...command) => async () => {
    const before = performance.now();
    await quietly(...command, directory);
    return (performance.now() - before) / 1000;
  };
  const listings = await interleave({ own: timed(MMAPFS, "ls"), plain: timed("ls", "-l") }, 3);
  target(`${name}: mmapfs ls, to ls -l`, listings.own / listings.plain, 3);
  return {
    ...Object.fromEntries(Object.entries(medians).map(([work, seconds]) => [work, time(seconds)])),
    "mmapfs ls, to ls -l": `${digits(listings.own / listings.plain)} (${time(listings.own)})`,
  };
}

/** statfs and a refused resize, on a mount with no unlinked object and on one with many. */
async function benchUnlinked(t) {
  const mounted = async () => clientOn((await mountFor(t, ["-o", "size=64M"])).directory);
  const [none, many] = [await mounted(), await mounted()];
  const rows = [];
  for (const [call, work] of Object.entries({ "statfs": "statfs", "a refused ftruncate": "refused" })) {
    const medians = await interleave({ none: () => none(work, 0), many: () => many(work, UNLINKED) }, 5);
    rows.push([call, time(medians.none), time(medians.many)]);
    target(`${call} among ${UNLINKED} unlinked objects, to none`, medians.many / medians.none, 1.5);
  }
  printTable("With unlinked objects that are still mapped", ["call", "none", String(UNLINKED)], rows);
}

/** Each has its name in crowds.py, its usual size, and options of the mount. */
const CROWDS = {
  "renaming a directory of links to one file": ["links", 2000, "freeze=grow-only,exempt=*-shm"],
  "the same, exempt by their paths": ["links", 2000, "freeze=grow-only,exempt=/crowd/*"],
  "the same, under unlink=maker and two quotas": ["links_outside", 2000, "unlink=maker,exempt=*-shm"],
  "setting and lifting a quota, over files": ["quota", 20_000],
  "the same, over unlinked files": ["quota_of_unlinked", 1500],
  "closing unlinked files at once": ["closes", 1500],
  "renaming a directory of files, under unlink=maker": ["makers", 5000, "unlink=maker"],
  "creating at a depth": ["depth", 1000],
  "the same, with --backing and xattr=off": ["stranger_at_depth", 100, "backing=DIR,xattr=off"],
  "being refused at a depth": ["refusals", 1000, "freeze=grow-only"],
  "opening a file with closed flocks": ["closed_locks", 1500],
  "waking the waiters for a flock": ["waiters", 100],
  "qshrmemctl=0, among open files": ["handles", 1500],
  "reading a pool's info, with blocks": ["holds", 2000, "pool=ram=128M"],
};

async function besideCrowd(t, name, count, options) {
  const { directory } = await mountFor(t, options ? ["-o", options.replace("DIR", () => onTmpfs(t))] : []);
  const env = name === "holds" ? { LD_PRELOAD: await preloadPath(), MMAPFS_ROOT: directory } : {};
  const crowd = start([PYTHON, `${ROOT}/bench/crowds.py`, name, directory, count], { env });
  t.teardown(() => crowd.stdin.end() && crowd.ended);
  const lines = createInterface({ input: crowd.stdout })[Symbol.asyncIterator]();
  const ready = async () => {
    if ((await lines.next()).done) throw new Error(`The crowd ${name} failed: ${(await crowd.ended).stderr}`);
  };
  await ready();
  const work = () => crowd.stdin.write("\n") && ready();
  return (await interleave({ slowest: () => slowestCreate(directory, work) }, 3)).slowest;
}

async function benchCrowds() {
  const rows = [];
  for (const [work, [name, usual, options]] of Object.entries(CROWDS)) {
    const cells = [];
    for (const count of [usual, 10 * usual]) {
      const seconds = await withTeardown((t) => besideCrowd(t, name, count, options));
      target(`ms beside ${work}: ${count}`, seconds * 1000, 50);
      cells.push(time(seconds));
    }
    rows.push([work, usual.toLocaleString("en"), ...cells]);
  }
  printTable(
    "The slowest small create, beside another's crowd",
    ["beside", "how many", "so many", "ten times that"],
    rows,
  );
}

/** What a call waits for while a new server loads, and that server's CPU time until then. */
export function benchLoading() {
  return withTeardown(async (t) => {
    const { directory, serverPid } = await mountFor(t, ["-o", "freeze=grow-only,exempt=*-shm"]);
    await output(["mkdir", `${directory}/tenant`]);
    await output([MMAPFS, "set", `${directory}/tenant`, "size=1G"]);
    await clientOn(`${directory}/tenant`)("populate", 2 * OBJECTS);
    const reload = () => slowestCreate(directory, () => output([MMAPFS, "reload", directory]));
    const { pause } = await interleave({ pause: reload }, 5);
    printTable("A reload, with 200,000 objects under a quota", ["pause", "CPU"], [[
      time(pause),
      time(cpuOf(serverPid())),
    ]]);
    target("seconds of pause for that", pause, 2);
  });
}

export async function benchNeighbours() {
  await benchCrowds();
  await withTeardown(benchUnlinked);
  const own = await withTeardown((t) => benchStore(t, "private store", ["-o", "freeze=grow-only"]));
  const backing = await withTeardown((t) => benchStore(t, "backing", ["--backing", onTmpfs(t)]));
  const rows = Object.keys(own).map((work) => [work, own[work], backing[work]]);
  printTable(
    "The slowest small create, among 100,000 objects in its directory",
    ["beside", "private store", "backing"],
    rows,
  );
}
