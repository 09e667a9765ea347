/** Whether a refused call is an error, a note, or not the user's concern. */
import { isOnName, objectCallOf } from "../../fs/questions/verdicts.ts";
import { DEFAULT_ROOT } from "../../shm/protocol/layout.ts";
import { OP } from "../../shm/protocol/messages.ts";
import { attempt } from "../../sys/base/errno.ts";
import { open, readAll, withFd } from "../../sys/files/io.ts";
import { O } from "../../sys/runtime/constants.ts";
import type { Entry } from "./call_log.ts";
import { hasOp, isOnPath, kindOf, looksForDevShm, type Refused } from "./refusals.ts";
import type { Origin, Owner } from "./sites.ts";
import { Source } from "./source.ts";

const SMALL_PAGE = /409[56]|0x(1000|fff)\b|(<<|>>) *12\b|4 *\* *1024/i;
const TESTS_PLATFORM = /\b(sys|process|os)\.platform\b|platform\.system|Deno\.build\.os/;

/** Anonymous memory, locks and unnamed semaphores are a library's own choice, whoever calls it. */
function isOwnChoice(entry: Entry): boolean {
  if (hasOp(entry, OP.OTHER)) return !kindOf(entry) && !isOnPath(entry) && !entry.function.startsWith("shm");
  return kindOf(entry) === "anonymous" || hasOp(entry, OP.UNMAP, OP.PROTECT, OP.REMAP);
}

/** The system's libraries and the runtimes are built afresh for each system, and choose differently there. */
export function isSystemsConcern({ entry, reason }: Refused, owner: Owner): boolean {
  const { module } = entry.frames[0];
  if (owner === "system") return isOwnChoice(entry) || reason.note === "absent";
  if (owner !== "runtime") return false;
  // Python's mmap module maps what the script asks for, and a script can call a function by its name.
  const isScripts = /\/mmap\.cpython-/.test(module)
    ? !reason.note
    : entry.function && Source.of(entry.script).mentions(new RegExp(entry.function));
  return isOwnChoice(entry) && !isScripts;
}

const namesDevShm = (module: string) =>
  attempt(() => new TextDecoder().decode(withFd(open(module, O.RDONLY), readAll)).includes(DEFAULT_ROOT));

function isLibrarysChoice(refused: Refused, owner: Owner): boolean {
  const { entry } = refused;
  if (owner === "user" || owner === "runtime") return isSystemsConcern(refused, owner);
  if (isOnPath(entry)) return owner === "system" && namesDevShm(entry.frames[0].module) === true;
  return isOwnChoice(entry) || objectCallOf(entry.question) !== undefined ||
    (hasOp(entry, OP.OTHER) && kindOf(entry) === "shm");
}

/** Gives a function that says why a refused call is only a note, or gives undefined for an error. */
export function noteFinder(entries: readonly Entry[]): (refused: Refused, origin: Origin) => string | undefined {
  const programsThat = (test: (entry: Entry) => boolean) => new Set(entries.filter(test).map(({ program }) => program));
  const [lookers, askers] = [programsThat(looksForDevShm), programsThat((entry) => hasOp(entry, OP.PAGE_SIZE))];
  return (refused, { owner, site, chain }) => {
    const { entry, profile, reason, assumesPageSize } = refused;
    const source = Source.of(site.file);
    const literal = isOnPath(entry) ? DEFAULT_ROOT : isOnName(entry.question) ? `${entry.question.text}"` : undefined;
    if (chain.some(({ file, line }) => line && Source.of(file).leavesOut(line, profile))) {
      return "a build for that system leaves this call out";
    }
    if (literal && source.leavesOutString(literal, profile)) return "a build for that system leaves this name out";
    if (reason.note === "absent") return "a build for that system either leaves it out or does not compile";
    if (reason.note === "sometimes") return "that depends on where each process maps the memory";
    if (isLibrarysChoice(refused, owner)) return "a library made the call, and may do otherwise on that system";
    if (isOnPath(entry) && lookers.has(entry.program)) return `the program looks whether ${DEFAULT_ROOT} is there`;
    if (isOnPath(entry) && source.mentions(TESTS_PLATFORM)) return "the script tests which system it runs on";
    if (reason.name === "write-xor-execute" && source.mentions(/\bMAP_JIT\b/)) return "the file uses MAP_JIT";
    if (assumesPageSize && askers.has(entry.program) && !source.mentions(SMALL_PAGE)) {
      return "another part of the program asked for the page size, and may have passed it on; --page-size 16K tells";
    }
    return undefined;
  };
}
