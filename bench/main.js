/** The benchmark. Usage: main.js [SECTION...] [--chart FILE]. Every figure is the median of interleaved rounds. */
import * as fs from "node:fs";
import { cpus, release } from "node:os";
import { DENO, output } from "../tests/support/processes.js";
import { drawChart } from "./chart.js";
import { benchCheck } from "./checking.js";
import { benchLibrary } from "./library.js";
import { benchLife } from "./life.js";
import { benchMessages } from "./messages.js";
import { benchModel } from "./model.js";
import { benchMounts, benchSizes, benchVariants } from "./mounts.js";
import { benchLoading, benchNeighbours } from "./neighbours.js";
import { benchPools } from "./pools.js";
import { benchDriver, benchOtherCalls, benchSyncs } from "./preload.js";
import { benchPrograms } from "./programs.js";
import { benchServer } from "./server.js";
import { printTargets } from "./support.js";

const args = process.argv.slice(2);
const chart = args.includes("--chart") ? args.splice(args.indexOf("--chart"), 2)[1] : ".tools/speed.svg";
const SECTIONS = {
  async mount() {
    fs.writeFileSync(chart, drawChart(await benchMounts()));
    console.log(`\nThe chart is in ${chart}.`);
  },
  variants: benchVariants,
  sizes: benchSizes,
  programs: benchPrograms,
  check: benchCheck,
  server: benchServer,
  life: benchLife,
  neighbours: benchNeighbours,
  loading: benchLoading,
  driver: benchDriver,
  syncs: benchSyncs,
  preload: benchOtherCalls,
  pools: benchPools,
  model: benchModel,
  library: benchLibrary,
  messages: benchMessages,
};
const unknown = args.find((name) => !Object.hasOwn(SECTIONS, name));
if (unknown) {
  console.error(`There is no section ${unknown}; use ${Object.keys(SECTIONS).join(", ")}`);
  process.exit(2);
}

console.log(
  `${cpus().length} cores of ${cpus()[0].model}, Linux ${release()}, ${await output([
    DENO,
    "-V",
  ])}, Node ${process.version}`,
);
for (const name of args.length > 0 ? args : Object.keys(SECTIONS)) await SECTIONS[name]();
printTargets();
