import * as read from "../fs/options/values.ts";
import { pageSizeUnder } from "../fs/questions/facts.ts";
import { explained, SystemError } from "../sys/base/errno.ts";
import { printError, writeAll } from "../sys/files/io.ts";
import { findProgram } from "../sys/process/processes.ts";
import { PROFILES } from "../vm/profiles/all.ts";
import { readBaseline, withoutKnown } from "./porting/baseline.ts";
import { type Report, reportOn } from "./porting/findings.ts";
import { Ledger } from "./porting/ledger.ts";
import { asSarif } from "./porting/sarif.ts";
import { asText, caveats, summary } from "./porting/text.ts";
import { Arguments } from "./support/arguments.ts";
import { builtLibrary } from "./support/c_library.ts";
import { endAs, launch } from "./support/launch.ts";
import { createReport, escapeControls, paint, toJson } from "./support/output.ts";

export const help = `Usage: mmapfs check [FLAGS] -- COMMAND...

Runs COMMAND, and reports the calls on shared memory and mappings that another system would refuse. The calls get
Linux's answers, and the largest page size of the targets. It needs no mount and no root.

  --target LIST        the systems, with commas (default: macos,freebsd,qnx8)
  --format FORMAT      text, json or sarif
  --output FILE        where the report goes (default: standard output)
  --baseline FILE      an earlier JSON report; only findings that it lacks count
  --all                also list anonymous mappings by system libraries and language runtimes

The exit status is COMMAND's if that failed, otherwise 3 if there are findings, and 0 if there are none.`;

const HAS_FINDINGS = 3;
const STANDARD_OUTPUT = 1;

function readFlags(args: Arguments) {
  const lists = args.flags.filter(([flag]) => flag === "--target").map(([, list]) => list);
  const names = (lists.length > 0 ? lists : ["macos,freebsd,qnx8"]).flatMap((list) => list.split(","));
  try {
    return {
      targets: [...new Set(names.map((name) => explained(`use --target ${name}`, () => PROFILES[read.profile(name)])))],
      format: explained(
        "use that --format",
        () => read.choice("text", "json", "sarif")(args.value("--format") ?? "text"),
      ),
    };
  } catch (error) {
    throw error instanceof SystemError ? args.mistake(error.message) : error;
  }
}

export async function run(given: string[]): Promise<number> {
  const valued = ["--target", "--format", "--output", "--baseline"];
  const args = new Arguments("check", given, { switches: ["--all"], valued, endsAtOperand: true });
  const [{ targets, format }, command] = [readFlags(args), args.operands];
  if (command.length === 0) throw args.mistake("check needs a command after --");
  const baseline = args.has("--baseline") ? readBaseline(args.value("--baseline")!) : undefined;
  const library = builtLibrary();
  const output = args.has("--output") ? createReport(args.value("--output")!) : undefined;
  const pageSize = Math.max(...targets.map(pageSizeUnder));
  const ledger = new Ledger(pageSize);
  const ending = await launch(command, { library, variables: ledger.variables });
  const whole = reportOn(ledger.finish(findProgram(command[0]!)), { targets, pageSize, all: args.has("--all") });
  const fresh: Report = baseline ? withoutKnown(whole, baseline) : whole;
  // JSON has every finding, so that it can be the next baseline.
  const text = format === "text"
    ? asText(fresh, output ? (_, plain) => plain : paint)
    : `${toJson(format === "json" ? { ...whole, checked: fresh.checked } : asSarif(fresh), 2)}\n`;
  if (output) output(text);
  else writeAll(STANDARD_OUTPUT, text);
  if (output || format !== "text") {
    printError(
      [...caveats(fresh.checked).map((line) => `warning: ${escapeControls(line)}`), summary(fresh)].join("\n"),
    );
  }
  return endAs(ending, library) || (fresh.findings.length > 0 ? HAS_FINDINGS : 0);
}
