/** Real programs, with tmpfs and with a mount as their /dev/shm. */
import { asDevShm, mountFor } from "../tests/support/mounts.js";
import { compile, output, PYTHON, ROOT } from "../tests/support/processes.js";
import { onTmpfs } from "./subjects.js";
import { interleave, printTable, ratioCell, time, withTeardown } from "./support.js";

export function benchPrograms() {
  return withTeardown(async (t) => {
    const places = {
      "tmpfs": onTmpfs(t),
      "mmapfs": (await mountFor(t)).directory,
      "reserve=off": (await mountFor(t, ["-o", "reserve=off"])).directory,
    };
    const commands = {
      "a SQLite commit, in WAL mode": [PYTHON, `${ROOT}/bench/programs.py`, "sqlite"],
      "an LMDB commit": [await compile("bench/lmdb_client.c", "plain", ["-llmdb"]), "/dev/shm"],
      "a Python pool of 2 that reads 8 new objects of 1 MiB": [PYTHON, `${ROOT}/bench/programs.py`, "pool"],
    };
    const rows = [];
    for (const [work, command] of Object.entries(commands)) {
      const on = ([name, directory]) => [name, async () => Number(await output([...asDevShm(directory), ...command]))];
      const medians = await interleave(Object.fromEntries(Object.entries(places).map(on)));
      rows.push([
        work,
        time(medians.tmpfs),
        ...["mmapfs", "reserve=off"].map((name) => ratioCell(medians, name, "tmpfs")),
      ]);
    }
    printTable("Real programs, as a ratio to tmpfs", ["work", ...Object.keys(places)], rows);
  });
}
