import { compareWithKernel } from "../support/differential.js";
import { test } from "../support/harness.js";

test("the linux profile and the kernel agree on errno, bytes and faults", async (t) => {
  const seen = new Set();
  for (let seed = 1; seed <= 8; seed++) {
    const { answers, disagreement } = await compareWithKernel(seed, 1000);
    t.same(disagreement, undefined, `seed ${seed}`);
    for (const answer of Object.keys(answers)) seen.add(answer);
  }
  const expected = ["ok", "EINVAL", "EBADF", "EACCES", "ENOMEM", "EEXIST", "EOVERFLOW", "SIGSEGV", "SIGBUS"];
  t.same(expected.filter((answer) => !seen.has(answer)), [], "the calls reach every kind of answer");
});
