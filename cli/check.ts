import * as read from "../fs/options/values.ts";
import { formatSize, parseSize } from "../shm/protocol/units.ts";
import { explained, SystemError } from "../sys/base/errno.ts";
import { duplicate, duplicateTo, printError, writeAll } from "../sys/files/io.ts";
import { pageSize } from "../sys/process/memory.ts";
import { findProgram } from "../sys/process/processes.ts";
import { PROFILES } from "../vm/profiles/all.ts";
import type { Profile } from "../vm/rules/profile.ts";
import { readBaseline, whyUnmatched, withoutKnown } from "./porting/baseline.ts";
import { reportOn } from "./porting/findings.ts";
import { CallLog } from "./porting/call_log.ts";
import { asSarif } from "./porting/sarif.ts";
import { asText, caveats, summary } from "./porting/text.ts";
import { Arguments } from "./support/arguments.ts";
import { builtLibrary } from "./support/c_library.ts";
import { blamePageSize, endAs, launch } from "./support/launch.ts";
import { createReport, escapeControls, paint, toJson } from "./support/output.ts";

export const help = `Usage: mmapfs check [FLAGS] -- COMMAND...

Runs COMMAND, and reports the calls on shared memory, mappings and semaphores that another system would refuse.
COMMAND sees Linux as it is. It needs no mount and no root.

  --target LIST        the systems, with commas or spaces, or all (default: macos,freebsd,qnx8)
  --format FORMAT      text, json or sarif (default: by the ending of --output, or else text)
  --output FILE        where the report goes (default: standard output)
  --baseline FILE      an earlier JSON report; only findings that it lacks count
  --strict             notes count as errors
  --page-size SIZE     tell COMMAND this page size, such as 16K; some programs cannot run with it
  --all                also list what system libraries and language runtimes do for their own use

The exit status is COMMAND's if that failed, otherwise 3 if there are errors, and 0 if there are none.`;

const HAS_ERRORS = 3;
const [STANDARD_OUTPUT, STANDARD_ERROR] = [1, 2];
const LARGEST_PAGE = 2 ** 20;

function readPageSize(text: string): number {
  const size = parseSize(text) ?? 0;
  if (size >= pageSize() && size <= LARGEST_PAGE && (size & (size - 1)) === 0) return size;
  throw read.invalid(`it must be a power of two from ${formatSize(pageSize())} to ${formatSize(LARGEST_PAGE)}`);
}

function readFlags(args: Arguments) {
  const lists = args.flags.filter(([flag]) => flag === "--target").map(([, list]) => list);
  const [output, told] = [args.value("--output"), args.value("--page-size")];
  const format = args.value("--format") ??
    /\.(json|sarif)$/i.exec(output?.replace(/\.sarif\.json$/i, ".sarif") ?? "")?.[1] ?? "text";
  try {
    return {
      targets: read.profiles(lists.length > 0 ? lists.join(",") : "macos,freebsd,qnx8").map((name) => PROFILES[name]),
      format: explained("use that --format", () => read.choice("text", "json", "sarif")(format)),
      told: told === undefined ? undefined : explained(`use --page-size ${told}`, () => readPageSize(told)),
      output: output === "-" || output === "/dev/stdout" ? undefined : output,
    };
  } catch (error) {
    throw error instanceof SystemError ? args.mistake(error.message) : error;
  }
}

function warn(lines: readonly string[]): void {
  for (const line of lines) printError(`warning: ${escapeControls(line)}`);
}

function oldManuals(targets: readonly Profile[]): string[] {
  return targets.filter(({ successor }) => successor && !targets.some(({ name }) => name === successor)).map(
    ({ name, manual, successor }) =>
      `${name} follows an old manual (${manual}), and passes calls that today's system refuses; for that, use --target ${successor}`,
  );
}

/** Keeps standard output for the report alone. What COMMAND writes there goes to standard error. */
function takeStandardOutput(): number {
  const kept = duplicate(STANDARD_OUTPUT);
  duplicateTo(STANDARD_ERROR, STANDARD_OUTPUT);
  return kept;
}

export async function run(given: string[]): Promise<number> {
  const valued = ["--target", "--format", "--output", "--baseline", "--page-size"];
  const args = new Arguments("check", given, { switches: ["--all", "--strict"], valued, endsAtOperand: true });
  const [{ targets, format, told, output }, command] = [readFlags(args), args.operands];
  if (command.length === 0) throw args.mistake("check needs a command after --");
  const baseline = args.has("--baseline") ? readBaseline(args.value("--baseline")!) : undefined;
  const library = builtLibrary();
  const isPlainOutput = output === undefined && format === "text";
  const fd = output === undefined && format !== "text" ? takeStandardOutput() : STANDARD_OUTPUT;
  const save = output === undefined ? (text: string) => writeAll(fd, text) : createReport(output);
  warn(oldManuals(targets));

  const callLog = new CallLog(told);
  const ending = await launch(command, { library, variables: callLog.variables });
  const recorded = callLog.finish(findProgram(command[0]!));
  if (ending.neverStarted) return ending.code;
  if (ending.code !== 0 || ending.signal) blamePageSize(told, "leave out --page-size");

  const whole = reportOn(recorded, { targets, pageSize: told, all: args.has("--all") });
  const fresh = baseline ? withoutKnown(whole, baseline) : whole;
  if (format === "text") save(asText(fresh, isPlainOutput ? paint : (_, plain) => plain));
  // JSON has every finding, so that it can be the next baseline.
  else save(`${toJson(format === "json" ? { ...whole, checked: fresh.checked } : asSarif(fresh), 2)}\n`);
  warn([...whyUnmatched(fresh.findings, baseline ?? []), ...isPlainOutput ? [] : caveats(fresh.checked)]);
  if (!isPlainOutput) printError(summary(fresh));
  const fails = fresh.findings.some(({ level }) => level === "error" || args.has("--strict"));
  return endAs(ending, library) || (fails ? HAS_ERRORS : 0);
}
