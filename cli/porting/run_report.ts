/** The report of `run --report`. */
import type { Environment } from "../../sys/process/processes.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import { createReport, toJson } from "../support/output.ts";
import { reportOn } from "./findings.ts";
import { CallLog } from "./call_log.ts";
import { asTextBySystem } from "./text.ts";

export interface RunReport {
  /** For COMMAND's environment. */
  readonly variables: Environment;
  /** Writes it, unless no program was started. */
  finish(program: string | undefined): void;
}

/** Throws now if it could not be written. Today's systems come first in it. */
export function beginReport(path: string, profile: Profile): RunReport {
  const [save, callLog] = [createReport(path), new CallLog()];
  const targets = Object.values(PROFILES).sort((a, b) => Number(b.scope === "all") - Number(a.scope === "all"));
  return {
    variables: callLog.variables,
    finish(program) {
      const recorded = callLog.finish(program);
      if (program === undefined) return;
      const report = reportOn(recorded, {
        targets,
        pageSize: profile.traits.pageSize,
        listsEachCall: true,
      });
      save(/\.json$/i.test(path) ? `${toJson(report.findings, 2)}\n` : asTextBySystem(report));
    },
  };
}
