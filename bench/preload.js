/** The preload driver beside tmpfs, and what the preload library costs calls that are none of its business. */
import * as fs from "node:fs";
import { asDevShm, mountFor } from "../tests/support/mounts.js";
import { ALICE, MMAPFS, output, preloadPath, PYTHON, ROOT } from "../tests/support/processes.js";
import { clientOn, onTmpfs, underRun } from "./subjects.js";
import { interleave, printTable, ratioCell, ratioOf, running, target, time, withTeardown } from "./support.js";

const DRIVER = ["--driver", "preload", "--quiet"];
const LIFE = "an object's life";
/** The client's arguments, and the most that a tmpfs with reserve=off may take. */
const WORKS = {
  "rewrite a mapped 256 MiB": [["rewrite"], 1.05],
  "mmap and munmap": [["map-object"], 1.3],
  "write(2), 4 KiB": [["write", 4096], 1.15],
  [LIFE]: [["cycle"], 1.3],
};
const OTHER_CALLS = {
  "stat": "stat",
  "stat of a relative path": "stat-relative",
  "open and close": "open",
  "anonymous mmap and munmap": "map-anonymous",
  "mmap and munmap of a file": "map-file",
  "open, mmap, munmap and close": "open-and-map",
};
/** The kernel writes a dirty page back after 30 s by default. */
const WRITE_BACK_SECONDS = 45;

function onDisk(t) {
  const directory = fs.mkdtempSync("/var/tmp/bench-");
  t.teardown(() => output(["rm", "-r", directory]));
  return directory;
}

export function benchDriver() {
  return withTeardown(async (t) => {
    const [unreserved, user] = [[...DRIVER, "-o", "reserve=off"], ALICE];
    const subjects = {
      "defaults": underRun(t, DRIVER),
      "defaults, no root": underRun(t, DRIVER, { user }),
      "reserve=off": underRun(t, unreserved),
      "reserve=off, no root": underRun(t, unreserved, { user }),
      "directory on tmpfs": underRun(t, [...DRIVER, "--backing", onTmpfs(t)]),
      "directory on disk": underRun(t, [...DRIVER, "--backing", onDisk(t)]),
    };
    const [names, tmpfs, rows] = [Object.keys(subjects), clientOn(onTmpfs(t)), []];
    for (const [work, [args, most]] of Object.entries(WORKS)) {
      const medians = await interleave(running({ tmpfs, ...subjects }, args), 15);
      rows.push([work, time(medians.tmpfs), ...names.map((name) => ratioCell(medians, name, "tmpfs"))]);
      for (const name of names) {
        const limit = name.startsWith("reserve=off") ? most : name.startsWith("defaults") && work === LIFE && 2.5;
        if (limit) target(`${work}: the preload driver, ${name}`, ratioOf(medians, name, "tmpfs"), limit);
      }
    }
    printTable("The preload driver, as a ratio to tmpfs", ["work", "tmpfs", ...names], rows);

    const disk = subjects["directory on disk"];
    const long = [];
    for (const [pass, work] of Object.entries({ mean: "long-rewrite", slowest: "slowest-rewrite" })) {
      const [peer, own] = await Promise.all([tmpfs, disk].map((client) => client(work, WRITE_BACK_SECONDS)));
      long.push([pass, time(peer), time(own)]);
    }
    printTable(`Rewriting 256 MiB for ${WRITE_BACK_SECONDS} s`, ["pass", "tmpfs", "directory on disk"], long);
  });
}

/** What waits for the disk, where the directory is on one. */
export function benchSyncs() {
  return withTeardown(async (t) => {
    const library = `${onDisk(t)}/libmmapfs.so`;
    await output([MMAPFS, "build-library", library]);
    const places = {
      "tmpfs": asDevShm(onTmpfs(t)),
      "directory on tmpfs": ["env", `LD_PRELOAD=${library}`, `MMAPFS_DIRECTORY=${onTmpfs(t)}`],
      "directory on disk": ["env", `LD_PRELOAD=${library}`, `MMAPFS_DIRECTORY=${onDisk(t)}`],
    };
    const [names, rows] = [Object.keys(places).slice(1), []];
    for (const [work, name] of [["a store and msync", "msync"], ["a SQLite commit, in WAL mode", "sqlite"]]) {
      const on = (prefix) => async () => Number(await output([...prefix, PYTHON, `${ROOT}/bench/programs.py`, name]));
      const medians = await interleave(Object.fromEntries(Object.entries(places).map(([key, it]) => [key, on(it)])));
      rows.push([work, time(medians.tmpfs), ...names.map((place) => ratioCell(medians, place, "tmpfs"))]);
    }
    printTable("Syncs with the library alone, as a ratio to tmpfs", ["work", "tmpfs", ...names], rows);
  });
}

export function benchOtherCalls() {
  return withTeardown(async (t) => {
    const env = { LD_PRELOAD: await preloadPath(), MMAPFS_ROOT: (await mountFor(t)).directory };
    const subjects = {
      "with a mount": clientOn("/", { env }),
      "with a directory": underRun(t, [...DRIVER, "--backing", onTmpfs(t)]),
    };
    const [names, rows] = [Object.keys(subjects), []];
    for (const [calls, work] of Object.entries(OTHER_CALLS)) {
      const medians = await interleave(running({ bare: clientOn("/"), ...subjects }, [work]), 15);
      rows.push([calls, time(medians.bare), ...names.map((name) => ratioCell(medians, name, "bare"))]);
      for (const name of names) target(`${calls}, ${name}`, ratioOf(medians, name, "bare"), 1.1);
    }
    printTable("Calls that do not concern /dev/shm", ["calls", "without the library", ...names], rows);
  });
}
