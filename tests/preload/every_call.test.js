/** Each function that the preload library replaces does what it does without the library, in each mode. */
import { callCasesFor, comparable } from "../support/call_cases.js";
import { mountTest } from "../support/harness.js";
import { definedIn, LIBRARY_MODES, placesFor } from "../support/library_modes.js";
import { read } from "../support/pages.js";
import { compile, output } from "../support/processes.js";

const CALL_CASES = callCasesFor(process.arch);
/** A signal stack of 8 KiB has about 4 left once the kernel has put its frame there. */
const MOST_EXTRA_STACK = 3 * 1024;
/** The functions that the library adds. */
const OWN = [...read("preload/include/sys/mman.h").match(/\b\w+(?=\(|")/g), "__asan_default_options"];

/** These fail, or change the meaning of their path, before the kernel says EFAULT. */
const READ_UNDER_CHECK = ["chdir", "chroot", "fanotify_mark", "lchmod", "posix_spawnp", "tempnam"];

/** The limit on bad pointers that docs/enforcement.md lists. */
const crashesAsListed = (mode, it) =>
  it.line.includes("unreadable") &&
  (mode.startsWith("directory") || (mode === "check" && READ_UNDER_CHECK.includes(it.function)));

async function answersOf(prefix, cases) {
  const program = await compile("tests/programs/every_call.c", "plain", ["-Wl,--no-as-needed", "-ldl", "-lrt"]);
  const printed = await output([...prefix, program], { input: cases.map(({ line }) => `${line}\n`).join("") });
  return printed.split("\n").map((line) => line.split("\t")).map(([stack, seen]) => ({ stack: Number(stack), seen }));
}

for (const mode of Object.keys(LIBRARY_MODES)) {
  const isSlow = mode !== "directory";
  mountTest(`every replaced function gives the same result, errno and effects: ${mode}`, { isSlow }, async (t) => {
    const replaced = new Set((await definedIn(mode)).map(({ name }) => name).filter((name) => !OWN.includes(name)));
    t.same([...replaced].filter((name) => !CALL_CASES.some((it) => it.function === name)), [], "each has a case");

    const cases = CALL_CASES.filter((it) => replaced.has(it.function) && !crashesAsListed(mode, it));
    const { plain, prefix } = await placesFor(mode);
    const [right, own] = await Promise.all([answersOf(plain, cases), answersOf(prefix, cases)]);
    t.same([right.length, own.length], [cases.length, cases.length], "each was made");
    // libc itself crashes on some bad pointers, and an older one lacks some functions.
    const compared = cases.map((it, index) => ({ ...it, right: right[index], own: own[index] }))
      .filter(({ right }) => !/^(crashed|absent)/.test(right.seen));
    t.ok(compared.length > 0.9 * cases.length, `${compared.length} of ${cases.length} can be compared`);

    const titleOf = ({ line }) => line.replaceAll("\t", " ").slice(0, 120);
    const parts = (one, other) => one.seen.split("; ").filter((part) => !other.seen.split("; ").includes(part));
    const differences = compared.filter((it) =>
      comparable(mode, it, it.right.seen) !== comparable(mode, it, it.own.seen)
    );
    t.same(differences.map((it) => `${titleOf(it)}: ${parts(it.own, it.right)}, not ${parts(it.right, it.own)}`), []);
    const greedy = compared.filter((it) => !it.isCancelled && it.own.stack - it.right.stack > MOST_EXTRA_STACK);
    t.same(greedy.map((it) => `${titleOf(it)}: ${it.own.stack - it.right.stack} more bytes of stack`), []);
  });
}
