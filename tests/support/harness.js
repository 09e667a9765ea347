/** tap's `test`, with a time-out, and for tests that mount, the reason why they cannot run here. */
import * as fs from "node:fs";
import tap from "tap";
import { ALICE, run } from "./processes.js";

const TIMEOUT = 300_000;

async function waitWord() {
  if (process.getuid() !== 0) return "it needs root, to mount with passthrough and to act as other users";
  if (!fs.existsSync("/dev/fuse")) return "there is no /dev/fuse";
  const { code } = await run(["sh", "-c", "exec 3<>/dev/fuse; command -v fusermount3"], { user: ALICE });
  return code === 0 ? undefined : "another user cannot use /dev/fuse and fusermount3; run it through scripts/test";
}

tap.setTimeout(3 * TIMEOUT);
const reason = await waitWord();

export function test(name, body, timeout = TIMEOUT) {
  return tap.test(name, { timeout }, async (t) => await body(t));
}

/** In CI, a test that cannot run fails. */
export function mountTest(name, body, timeout) {
  if (reason === undefined) return test(name, body, timeout);
  return process.env.CI
    ? test(name, (t) => t.fail(`cannot run: ${reason}`))
    : tap.test(name, { skip: reason }, () => {});
}
