/** A report as text. */
import { PROFILES } from "../../vm/profiles/all.ts";
import { escapeControls, type Style } from "../support/output.ts";
import { type Finding, placeOf, type Report } from "./findings.ts";

export type Painter = (style: Style, text: string) => string;

const counted = (count: number, one: string, many = `${one}s`) => `${count} ${count === 1 ? one : many}`;
const distinct = (texts: string[]) => [...new Set(texts)];

/** The findings that differ only in their system. */
export function grouped(findings: readonly Finding[]): Finding[][] {
  const groups = new Map<string, Finding[]>();
  for (const finding of findings) {
    const key = [placeOf(finding.site), finding.rule, finding.call.split("(")[0]].join("\0");
    groups.set(key, [...groups.get(key) ?? [], finding]);
  }
  return [...groups.values()];
}

export function headline(group: readonly Finding[]): string {
  const errnos = distinct(group.map(({ errno }) => errno));
  const systemsWith = (errno: string) =>
    group.filter((it) => it.errno === errno).map(({ system }) => system).join(", ");
  return `${group[0]!.call} fails ${errnos.map((errno) => `with ${errno} on ${systemsWith(errno)}`).join(", and ")}`;
}

function diagnostic(group: readonly Finding[], paint: Painter): string {
  const { site, rule, program } = group[0]!;
  const count = Math.max(...group.map(({ count }) => count));
  const detail = (label: string, style: Style) => (text: string) =>
    `  ${paint(style, `${label}:`)} ${escapeControls(text)}`;
  return [
    `${paint("bold", `${escapeControls(placeOf(site))}:`)} ${paint("red", "error:")} ${
      escapeControls(headline(group))
    } [${rule}]`,
    ...distinct(group.map(({ reason, manual }) => `${reason} (${manual})`)).map(detail("because", "cyan")),
    ...distinct(group.map(({ fix }) => fix)).map(detail("fix", "green")),
    detail("note", "dim")(
      `called ${counted(count, "time")}${site.function ? ` in ${site.function}` : ""}, by ${program}`,
    ),
  ].join("\n");
}

/** What a reader must know before trusting that nothing was found. */
export function caveats({ calls, lost, unseen }: Report["checked"]): string[] {
  return [
    ...unseen.map(({ program, why }) => `could not see into ${program}: it is ${why}`),
    ...lost > 0 ? [`${counted(lost, "call")} could not be recorded, for there were too many distinct ones`] : [],
    ...calls === 0 ? ["no call that has a rule was seen, so nothing was checked"] : [],
  ];
}

export function summary({ checked, findings }: Report): string {
  const { calls, processes, targets, bySystem, known } = checked;
  const count = grouped(findings).length;
  const verdict = calls === 0
    ? "No verdict"
    : count > 0
    ? counted(count, known ? "new finding" : "finding")
    : known
    ? "No new finding"
    : "No finding";
  return [
    ...bySystem > 0
      ? [`Not listed: ${counted(bySystem, "call")} on anonymous memory by system libraries and runtimes; see --all.`]
      : [],
    `${verdict}${calls > 0 && count === 0 && caveats(checked).length > 0 ? " in what could be seen" : ""} for ${
      targets.join(", ")
    }: ` +
    `checked ${counted(calls, "call")} in ${counted(processes, "process", "processes")}.`,
  ].join("\n");
}

export function asText(report: Report, paint: Painter): string {
  const warnings = caveats(report.checked).map((text) => `${paint("yellow", "warning:")} ${escapeControls(text)}`);
  return [
    ...grouped(report.findings).map((group) => diagnostic(group, paint)),
    [...warnings, summary(report)].join("\n"),
  ].join("\n\n") + "\n";
}

/** The form of `run --report`: a section for each system. */
export function asTextBySystem(report: Report): string {
  const sections = report.checked.targets.flatMap((name) => {
    const own = report.findings.filter(({ system }) => system === name).sort((a, b) => b.count - a.count);
    const lines = own.flatMap(({ count, call, object, errno, rule, reason, site }) => [
      `  ${name}: ${call} on ${object}, ${counted(count, "time")}: ${errno} (${rule})`,
      `      because ${reason}`,
      `      at ${placeOf(site)}`,
    ]);
    const title = PROFILES[name as keyof typeof PROFILES].title;
    return own.length === 0 ? [] : [[`${title} would refuse:`, ...lines.map(escapeControls)].join("\n")];
  });
  return [...sections, [...caveats(report.checked).map(escapeControls), summary(report)].join("\n")].join("\n\n") +
    "\n";
}
