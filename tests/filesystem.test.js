import * as fs from "node:fs";
import { mountTest, test } from "./support/harness.js";
import { MODES, mountFor } from "./support/mounts.js";
import { ALICE, MMAPFS, output, PYTHON, ROOT, scratch } from "./support/processes.js";

const CHECKS = [PYTHON, `${ROOT}/tests/programs/filesystem_checks.py`];

/** What docs/options.md says that fuse-native lacks, and how each such check must fail. */
const FUSE_NATIVE_LACKS = {
  "fallocate grows keeps size and punches": /ENOTSUP/,
  "rename flags refuse and exchange": /EINVAL/,
  "hard links share mapped pages": /EBUSY/,
  "an unnamed file can be linked": /ENOTSUP/,
  "times are separate and keep nanoseconds": /is not/,
  "names need not be utf8": /EILSEQ/,
  "the sticky bit protects files from other users": /EACCES|is not/,
};

async function passes(t, command, options, lacks = {}) {
  const results = Object.entries(JSON.parse(await output(command, options)));
  t.ok(results.length > 20, "the checks ran");
  for (const [name, result] of results) t.match(result, lacks[name] ?? /^ok$/, name);
}

test("the checks pass on tmpfs", (t) => passes(t, [...CHECKS, "/dev/shm"]));

for (const [mode, how] of Object.entries(MODES)) {
  mountTest(`the checks pass on a mount: ${mode}`, async (t) => {
    const { directory, user, child } = await mountFor(t, [], how);
    await passes(t, [...CHECKS, directory], { user }, mode === "fuse-native" ? FUSE_NATIVE_LACKS : {});
    t.equal(child.output.stderr, "", "the server had nothing to complain of");
  });
}

mountTest("the checks pass on a backing directory, and leave it empty", async (t) => {
  const backing = scratch();
  const { directory, stop } = await mountFor(t, ["--backing", backing]);
  await passes(t, [...CHECKS, directory]);
  await stop();
  t.same(fs.readdirSync(backing, { recursive: true }), [".mmapfs", ".mmapfs/format"]);
});

mountTest("the checks pass on a sparse mount", async (t) => {
  await passes(t, [...CHECKS, (await mountFor(t, ["-o", "reserve=off"])).directory]);
});

for (const [who, user] of [["root", undefined], ["another user", ALICE]]) {
  mountTest(
    `the checks pass under run, as ${who}`,
    (t) => passes(t, [MMAPFS, "run", "--", ...CHECKS, "/dev/shm"], { user }),
  );
}
