/** The server's memory over a million create/unlink cycles. Usage: scripts/soak cycles */
import * as fs from "node:fs";
import { mountFor } from "../support/mounts.js";
import { residentMiB, sleep } from "../support/processes.js";

const teardowns = [];
const { directory, serverPid } = await mountFor({ teardown: (action) => teardowns.push(action) });
const levels = [];
console.log(`Resident MiB at the start: ${residentMiB(serverPid()).toFixed(1)}`);
for (let cycle = 1; cycle <= 1_000_000; cycle++) {
  const fd = fs.openSync(`${directory}/${cycle}`, "wx");
  fs.ftruncateSync(fd, 4096);
  fs.closeSync(fd);
  fs.unlinkSync(`${directory}/${cycle}`);
  if (cycle % 100_000 !== 0) continue;
  await sleep(1000);
  levels.push(residentMiB(serverPid()));
}
console.log(`Resident MiB a second after each 100,000 cycles: ${levels.map((level) => level.toFixed(1)).join(" ")}`);
if (levels.at(-1) > levels[0] + 4) process.exitCode = 1;
for (const teardown of teardowns) await teardown();
