/** 100 kills, reloads and stops of the server under a verifying load, in each mode. Usage: scripts/soak kills [COUNT] */
import { killUnderLoad } from "../support/kills.js";
import { scratch } from "../support/processes.js";

const kills = Number(process.argv[2] ?? 100);
const MODES = { "passthrough": [], "page cache": ["-o", "passthrough=off"], "backing": ["--backing", scratch()] };
for (const [mode, options] of Object.entries(MODES)) {
  const teardowns = [];
  try {
    const { rounds, longest } = await killUnderLoad(
      { teardown: (action) => teardowns.unshift(action) },
      kills,
      options,
    );
    console.log(
      `${mode}: ${kills} replacements, ${
        rounds.join(" + ")
      } verified rounds, no error; the longest ms to a new server: ${JSON.stringify(longest)}`,
    );
    if (longest.kill > 1000) process.exitCode = 1;
  } finally {
    for (const teardown of teardowns) await teardown();
  }
}
