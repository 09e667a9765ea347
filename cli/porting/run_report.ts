/** The report of `run --report`. */
import { pageSizeUnder } from "../../fs/questions/facts.ts";
import type { Environment } from "../../sys/process/processes.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import { createReport, toJson } from "../support/output.ts";
import { reportOn } from "./findings.ts";
import { Ledger } from "./ledger.ts";
import { asTextBySystem } from "./text.ts";

export interface RunReport {
  /** For COMMAND's environment. */
  readonly variables: Environment;
  write(program: string | undefined): void;
}

/** Throws now if it could not be written. Today's systems come first in it. */
export function beginReport(path: string, profile: Profile): RunReport {
  const [save, ledger] = [createReport(path), new Ledger()];
  const targets = Object.values(PROFILES).sort((a, b) => Number(b.scope === "all") - Number(a.scope === "all"));
  return {
    variables: ledger.variables,
    write(program) {
      const report = reportOn(ledger.finish(program), {
        targets,
        pageSize: pageSizeUnder(profile),
        listsEachCall: true,
      });
      save(/\.json$/i.test(path) ? `${toJson(report.findings, 2)}\n` : asTextBySystem(report));
    },
  };
}
