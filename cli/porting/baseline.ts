/** Tells the findings of an earlier report from new ones. */
import { explained, SystemError } from "../../sys/base/errno.ts";
import { open, readAll, withFd } from "../../sys/files/io.ts";
import { findProgram } from "../../sys/process/processes.ts";
import { O } from "../../sys/runtime/constants.ts";
import { type Finding, functionOf, type Report } from "./findings.ts";
import { parseJson } from "./json.ts";
import { isAboutName, isSameName } from "./names.ts";
import { placeOf } from "./sites.ts";

const CURE = "make one with `mmapfs check --output FILE.json`";
const baseName = (path: unknown) => String(path ?? "").split("/").at(-1);

/** It has no line, offset, argument or directory, since each of those changes while the mistake stays. */
export function identityOf(finding: Finding): string {
  const { system, rule, site } = finding;
  return [system, rule, functionOf(finding), baseName(site.file ?? site.library), site.function ?? ""].join("/");
}

function findingsIn(bytes: Uint8Array): Finding[] {
  const findings = (parseJson(bytes) as Partial<Report> | null)?.findings;
  if (!Array.isArray(findings)) throw new SystemError("EINVAL", "it has no list of findings");
  findings.forEach((it: Partial<Finding> | null, index) => {
    const missing = (["system", "rule", "call"] as const).find((key) => typeof it?.[key] !== "string");
    if (missing || !(it?.site instanceof Object)) {
      throw new SystemError("EINVAL", `finding ${index + 1} has no ${missing ?? "site"}`);
    }
  });
  return findings;
}

export function readBaseline(path: string): Finding[] {
  return explained(`use the baseline ${path}`, () => {
    const bytes = withFd(open(path, O.RDONLY), readAll);
    try {
      return findingsIn(bytes);
    } catch (error) {
      throw error instanceof SystemError
        ? new SystemError("EINVAL", `it is not a report: ${error.message}; ${CURE}`)
        : error;
    }
  }, { ENOENT: `there is no such file; ${CURE}` });
}

function excuses(known: Finding, finding: Finding): boolean {
  return identityOf(known) === identityOf(finding) && (known.level === "error" || finding.level === "note") &&
    (!isAboutName(finding.rule) || isSameName(String(known.object), finding.object));
}

/** A report of release 0.2.0 has no levels. One of its findings stands for all the names and callers of a call site. */
function asInFirstFormat(finding: Finding): Finding {
  return { ...finding, site: finding.callSite ?? finding.site, call: finding.call.replace(/^p(read|write)\(/, "$1(") };
}

/** Each finding of the baseline excuses one, so a second such mistake in the same function is new. */
export function withoutKnown({ checked, findings }: Report, baseline: readonly Finding[]): Report {
  const left = [...baseline];
  const spend = (test: (known: Finding) => boolean) => {
    const at = left.findIndex(test);
    return at >= 0 && left.splice(at, 1).length > 0;
  };
  const excusedSites = new Set<string>();
  function isKnown(finding: Finding): boolean {
    const old = asInFirstFormat(finding);
    const site = `${identityOf(old)} ${placeOf(old.site)}`;
    if (excusedSites.has(site) || spend((known) => !known.level && identityOf(known) === identityOf(old))) {
      excusedSites.add(site);
      return true;
    }
    return spend((known) => known.level === finding.level && excuses(known, finding)) ||
      spend((known) => Boolean(known.level) && excuses(known, finding));
  }
  const fresh = findings.filter((finding) => !isKnown(finding));
  return { checked: { ...checked, known: findings.length - fresh.length }, findings: fresh };
}

/** Why new findings may be old ones: a finding with a line never matches one without. */
export function whyUnmatched(fresh: readonly Finding[], baseline: readonly Finding[]): string[] {
  const mistakeOf = (it: Finding) => [it.system, it.rule, baseName(it.site.library)].join("/");
  const lacksLines = (some: readonly Finding[], others: readonly Finding[]) =>
    some.find((it) => !it.site.file && others.some((other) => other.site.file && mistakeOf(other) === mistakeOf(it)));
  const blind = lacksLines(fresh, baseline);
  if (blind) {
    const cause = findProgram("addr2line")
      ? `${blind.site.library} has no debug information; build it with -g`
      : "addr2line is missing; install binutils";
    return [`the baseline has source lines and this run has none, so they do not match: ${cause}`];
  }
  const cause = "it was made without debug information or addr2line; make it again";
  return lacksLines(baseline, fresh)
    ? [`this run has source lines and the baseline has none, so they do not match: ${cause}`]
    : [];
}
