/** Puts recorded calls to the rules of each target. */
import { describedFile, pageSizeUnder } from "../../fs/questions/facts.ts";
import { describeCall, isOnName, refusalOf } from "../../fs/questions/verdicts.ts";
import { KINDS, OP } from "../../shm/protocol/messages.ts";
import { ERRNO } from "../../sys/base/errno.ts";
import { adviceFor } from "../../vm/rules/advice.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import { whyBeyondLibrary } from "../support/elf.ts";
import type { Entry, Recorded } from "./ledger.ts";
import { belongsToSystem, type Site, sitesIn } from "./sites.ts";

/** The calls from one site that one system refuses by one rule. */
export interface Finding {
  readonly system: string;
  /** The first of them. */
  readonly call: string;
  readonly errno: string;
  readonly rule: string;
  readonly manual: string;
  readonly reason: string;
  readonly fix: string;
  readonly program: string;
  readonly site: Site;
  /** The name, or the kind of object. */
  readonly object: string;
  count: number;
}

export interface Report {
  readonly checked: {
    readonly targets: string[];
    readonly calls: number;
    readonly processes: number;
    /** Refused calls that are not listed, because the system's libraries or a runtime made them on anonymous memory. */
    readonly bySystem: number;
    /** Findings that the baseline has. */
    readonly known?: number;
    /** Calls beyond the ledger's room. */
    readonly lost: number;
    readonly unseen: { program: string; why: string }[];
  };
  readonly findings: Finding[];
}

export interface Scrutiny {
  readonly targets: readonly Profile[];
  /** The page size that the programs were told. */
  readonly pageSize: number;
  /** List what the system's libraries do with anonymous memory too. */
  readonly all?: boolean;
  /** List calls that failed here in the same way too, and those with other arguments apart. */
  readonly listsEachCall?: boolean;
}

/** Of the calls on a range, only msync is sure to be about a file. */
function isAnonymous({ question: { op, kind } }: Entry): boolean {
  return KINDS[Number(kind)] === "anonymous" || [OP.UNMAP, OP.PROTECT, OP.REMAP].some((known) => known === Number(op));
}

function refusals(entries: readonly Entry[], profile: Profile, scrutiny: Scrutiny) {
  const told = Math.min(scrutiny.pageSize, pageSizeUnder(profile));
  const refused = entries.flatMap((entry) => {
    const file = describedFile(profile, entry.question);
    const reason = refusalOf(profile, entry.question, { file, qshrmemctl: 1, pageSize: told, lacksPool: () => false });
    const failsHereToo = reason && ERRNO[reason.errno as keyof typeof ERRNO] === entry.error;
    return !reason || (failsHereToo && !scrutiny.listsEachCall) ? [] : [{ entry, reason, system: profile.name }];
  });
  // An object whose name shm_open refuses never exists there, so to unlink it is no second mistake.
  const nameOf = ({ entry, reason }: typeof refused[number]) => `${reason.name} ${entry.question.length}`;
  const badNames = new Set(refused.filter(({ entry }) => Number(entry.question.op) === OP.SHM_OPEN).map(nameOf));
  return refused.filter((it) => Number(it.entry.question.op) !== OP.SHM_UNLINK || !badNames.has(nameOf(it)));
}

function sitesOf(entries: readonly Entry[]): Map<Entry, Site> {
  return new Map([...new Set(entries.map(({ module }) => module))].flatMap((module) => {
    const own = [...new Set(entries.filter((entry) => entry.module === module))];
    return sitesIn(module, own.map(({ offset }) => offset)).map((site, index) => [own[index]!, site] as const);
  }));
}

export const placeOf = ({ file, line, library, offset }: Site): string =>
  file ? `${file}:${line}` : `${library || "(unknown)"}+${offset}`;

export function reportOn({ entries, started, processes, lost }: Recorded, scrutiny: Scrutiny): Report {
  const refused = scrutiny.targets.flatMap((profile) => refusals(entries, profile, scrutiny));
  const isLeftOut = ({ entry }: typeof refused[number]) =>
    !scrutiny.all && isAnonymous(entry) && belongsToSystem(entry.module);
  const listed = refused.filter((it) => !isLeftOut(it));
  const sites = sitesOf(listed.map(({ entry }) => entry));
  const findings = new Map<string, Finding>();
  for (const { entry, reason, system } of listed) {
    const { question, program, count } = entry;
    const [site, call] = [sites.get(entry)!, describeCall(question, scrutiny.pageSize)];
    const key = [system, reason.name, placeOf(site), scrutiny.listsEachCall ? call : question.op].join("\0");
    const object = isOnName(question) || question.text
      ? question.text
      : `(${KINDS[Number(question.kind)] ?? "a mapping"})`;
    const { errno, name: rule, manual, when } = reason;
    if (findings.has(key)) findings.get(key)!.count += count;
    else {findings.set(key, {
        system,
        call,
        errno,
        rule,
        manual,
        reason: when,
        fix: adviceFor(reason),
        program,
        site,
        object,
        count,
      });}
  }
  const callsIn = (some: Iterable<Entry>) => [...some].reduce((sum, { count }) => sum + count, 0);
  const unseen = started.flatMap(({ path, keepsLibrary }) => {
    const why = whyBeyondLibrary(path) ?? (keepsLibrary ? undefined : "started with a cleared environment");
    return why ? [{ program: path, why }] : [];
  });
  return {
    checked: {
      targets: scrutiny.targets.map(({ name }) => name),
      calls: callsIn(entries),
      processes,
      bySystem: callsIn(new Set(refused.filter(isLeftOut).map(({ entry }) => entry))),
      lost,
      unseen: [...new Map(unseen.map((it) => [it.program, it])).values()],
    },
    findings: [...findings.values()],
  };
}
