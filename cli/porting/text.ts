/** A report as text. */
import { PROFILES } from "../../vm/profiles/all.ts";
import { escapeControls, type Style } from "../support/output.ts";
import { type Finding, functionOf, type Report } from "./findings.ts";
import { isAboutName } from "./names.ts";
import { placeOf } from "./sites.ts";

export type Painter = (style: Style, text: string) => string;

const counted = (count: number, one: string, many = `${one}s`) => `${count} ${count === 1 ? one : many}`;
const distinct = (texts: string[]) => [...new Set(texts)];

/** The findings that differ only in their system. */
export function grouped(findings: readonly Finding[]): Finding[][] {
  const groups = new Map<string, Finding[]>();
  for (const finding of findings) {
    const { site, level, rule, object } = finding;
    const key = [placeOf(site), level, rule, functionOf(finding), isAboutName(rule) ? object : ""].join("\0");
    groups.set(key, [...groups.get(key) ?? [], finding]);
  }
  return [...groups.values()];
}

export function headline(group: readonly Finding[]): string {
  const outcomeOf = ({ absent, errno, level }: Finding) =>
    absent ? "is not available" : `${level === "note" ? "may fail" : "fails"} with ${errno}`;
  const systemsWith = (outcome: string) =>
    group.filter((it) => outcomeOf(it) === outcome).map(({ system }) => system).join(", ");
  return `${group[0]!.call} ${
    distinct(group.map(outcomeOf)).map((outcome) => `${outcome} on ${systemsWith(outcome)}`).join(", and ")
  }`;
}

function diagnostic(group: readonly Finding[], paint: Painter): string {
  const { site, level, rule, program } = group[0]!;
  const count = Math.max(...group.map(({ count }) => count));
  const detail = (label: string, style: Style) => (text: string) =>
    `  ${paint(style, `${label}:`)} ${escapeControls(text)}`;
  return [
    `${paint("bold", `${escapeControls(placeOf(site))}:`)} ${
      paint(level === "error" ? "red" : "yellow", `${level}:`)
    } ${escapeControls(headline(group))} [${rule}]`,
    ...distinct(group.map(({ reason, manual }) => `${reason} (${manual})`)).map(detail("because", "cyan")),
    ...distinct(group.flatMap(({ note }) => note ?? [])).map(detail("but", "cyan")),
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
  const { calls, processes, targets, bySystem, ignored, known } = checked;
  const groups = grouped(findings);
  const notes = groups.filter(([first]) => first!.level === "note").length;
  const [errors, noun] = [groups.length - notes, known ? "new finding" : "finding"];
  const found = groups.length === 0
    ? `No ${noun}`
    : notes === 0
    ? counted(errors, noun)
    : `${counted(groups.length, noun)} (${counted(errors, "error")}, ${counted(notes, "note")})`;
  const limit = errors === 0 && caveats(checked).length > 0 ? " in what could be seen" : "";
  return [
    ...bySystem > 0
      ? [
        `Not listed: ${
          counted(bySystem, "call")
        } that system libraries and runtimes made for their own use; see --all.`,
      ]
      : [],
    ...ignored > 0 ? [`Not listed: ${counted(ignored, "call")} that a comment silences.`] : [],
    `${calls === 0 ? "No verdict" : found + limit} for ${targets.join(", ")}: ` +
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
