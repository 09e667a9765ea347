/** A million calls to the model and the kernel. Usage: scripts/soak kernel [FIRST_SEED] */
import { compareWithKernel } from "../support/differential.js";

const [SEQUENCES, CALLS] = [500, 2000];
const first = Number(process.argv[2] ?? 1);
const totals = {};
for (let seed = first; seed < first + SEQUENCES; seed++) {
  const { answers, disagreement } = await compareWithKernel(seed, CALLS);
  if (disagreement) {
    console.error("The model and the kernel disagree:", disagreement);
    process.exit(1);
  }
  for (const [answer, count] of Object.entries(answers)) totals[answer] = (totals[answer] ?? 0) + count;
}
console.log(`${SEQUENCES * CALLS} calls agree:`, totals);
