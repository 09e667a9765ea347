/** Tells the findings of an earlier report from new ones. */
import { explained, SystemError } from "../../sys/base/errno.ts";
import { readText } from "../../sys/files/io.ts";
import type { Finding, Report } from "./findings.ts";

const baseName = (path: unknown) => String(path ?? "").split("/").at(-1);

/** It has no line, offset, argument or directory, since each of those changes while the mistake stays. */
export function identityOf({ system, rule, call, site }: Finding): string {
  return [system, rule, call.split("(")[0], baseName(site.file ?? site.library), site.function ?? ""].join("/");
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text)?.findings;
  } catch {
    return undefined;
  }
}

/** Gives the identities of its findings. */
export function readBaseline(path: string): string[] {
  return explained(`use the baseline ${path}`, () => {
    const findings = parse(readText(path));
    const isFinding = (it: Partial<Finding> | null) =>
      [it?.system, it?.rule, it?.call].every((text) => typeof text === "string") && it?.site instanceof Object;
    if (Array.isArray(findings) && findings.every(isFinding)) return findings.map(identityOf);
    throw new SystemError("EINVAL", "it is not a report; make one with `mmapfs check --format json --output FILE`");
  }, { ENOENT: "there is no such file; make it with `mmapfs check --format json --output FILE`" });
}

/** Each finding of the baseline excuses one, so a second such mistake in the same function is new. */
export function withoutKnown({ checked, findings }: Report, baseline: readonly string[]): Report {
  const left = [...baseline];
  const fresh = findings.filter((finding) => {
    const at = left.indexOf(identityOf(finding));
    return at < 0 || !left.splice(at, 1);
  });
  return { checked: { ...checked, known: findings.length - fresh.length }, findings: fresh };
}
