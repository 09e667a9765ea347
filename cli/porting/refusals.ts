/** Which recorded calls a system would refuse. */
import { describedFile, pageSizeUnder } from "../../fs/questions/facts.ts";
import { describeCall, objectCallOf, refusalOf } from "../../fs/questions/verdicts.ts";
import { KINDS, OP } from "../../shm/protocol/messages.ts";
import { ERRNO } from "../../sys/base/errno.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { refuseOther } from "../../vm/rules/decide.ts";
import { deriveProfile } from "../../vm/rules/derive.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import type { Entry } from "./call_log.ts";

export interface Refused {
  readonly entry: Entry;
  readonly profile: Profile;
  readonly reason: Reason;
  /** The page size that it was judged with. */
  readonly pageSize: number;
  /** It is refused only because the target's pages are larger, and its module never asked for their size. */
  readonly assumesPageSize: boolean;
}

export interface Judging {
  /** The page size that the programs were told, if that was not Linux's. */
  readonly pageSize?: number;
  /** Include calls that failed here in the same way. */
  readonly listsEachCall?: boolean;
}

export const hasOp = ({ question }: Entry, ...ops: number[]): boolean => ops.includes(Number(question.op));
export const kindOf = ({ question }: Entry): typeof KINDS[number] => KINDS[Number(question.kind)];
export const isOnPath = (entry: Entry): boolean =>
  hasOp(entry, OP.OTHER) && kindOf(entry) === undefined && entry.question.text !== "";
const nameOf = (entry: Entry) => entry.function.replace(/^__(f?x)?|64|_2$/g, "");

/** A program that asks whether /dev/shm is there, or how large it is, has not used it yet. */
export const looksForDevShm = (entry: Entry): boolean =>
  isOnPath(entry) && /stat|access|pathconf/.test(entry.function) && /(^|\/)shm[/.]*$/.test(entry.question.text);

export function describeEntry(entry: Entry, pageSize: number): string {
  if (!hasOp(entry, OP.OTHER)) return describeCall(entry.question, pageSize);
  const { text, length } = entry.question;
  return `${nameOf(entry)}(${isOnPath(entry) ? `"${text}"` : /^(shmget|lseek)/.test(entry.function) ? length : ""})`;
}

export function reasonOf(profile: Profile, entry: Entry, pageSize: number): Reason | undefined {
  const { question } = entry;
  const other = { amount: question.offset + question.length, size: question.size, count: Number(question.segments) };
  if (hasOp(entry, OP.OTHER)) return refuseOther(profile, { name: isOnPath(entry) ? "path" : nameOf(entry), ...other });
  const file = describedFile(profile, question);
  const objectCall = objectCallOf(question);
  return refusalOf(profile, question, { file, qshrmemctl: 1, pageSize, lacksPool: () => false }) ??
    (objectCall && refuseOther(profile, { name: objectCall, ...other }));
}

/** `entries` includes those that ask for the page size. */
export function refusalsBy(profile: Profile, entries: readonly Entry[], judging: Judging): Refused[] {
  // A flag must be in the headers, even if the kernel would let it pass. And a note must not hide an error.
  const headers = deriveProfile(profile, { name: profile.name, traits: { ignoredFlags: 0 } });
  const notes = profile.rules.mmap.filter(({ note }) => note).map(({ name }) => `mmap/${name}`);
  const kernel = deriveProfile(profile, { name: profile.name, without: notes });
  const askers = new Set(entries.filter((entry) => hasOp(entry, OP.PAGE_SIZE)).map(({ frames }) => frames[0].module));
  const large = Math.min(judging.pageSize ?? Infinity, pageSizeUnder(profile));
  const small = Math.min(judging.pageSize ?? pageSize(), large);

  function judge(rules: Profile, entry: Entry): Refused | undefined {
    const reason = reasonOf(rules, entry, large);
    const withSmallPages = reason && (small === large ? reason : reasonOf(rules, entry, small));
    if (withSmallPages) return { entry, profile, reason: withSmallPages, pageSize: small, assumesPageSize: false };
    return reason && !askers.has(entry.frames[0].module)
      ? { entry, profile, reason, pageSize: large, assumesPageSize: true }
      : undefined;
  }

  const refused = entries.filter((entry) => !hasOp(entry, OP.PAGE_SIZE) && !looksForDevShm(entry)).flatMap((entry) => {
    const first = judge(headers, entry);
    return [first ?? [], (first?.reason.note && hasOp(entry, OP.MAP) ? judge(kernel, entry) : undefined) ?? []].flat();
  }).filter(({ entry, reason }) => judging.listsEachCall || ERRNO[reason.errno as keyof typeof ERRNO] !== entry.error);

  // An object whose name shm_open refuses never exists there, so to unlink it is no second mistake.
  const mistakeOf = ({ entry, reason }: Refused) => `${reason.name} ${entry.question.length}`;
  const badNames = new Set(refused.filter(({ entry }) => hasOp(entry, OP.SHM_OPEN)).map(mistakeOf));
  // Nor is a further use of one path.
  const firstUses = new Map(
    refused.filter(({ entry }) => isOnPath(entry)).reverse().map((it) => [it.entry.question.text, it]),
  );
  return refused.filter((it) =>
    isOnPath(it.entry)
      ? firstUses.get(it.entry.question.text) === it
      : !hasOp(it.entry, OP.SHM_UNLINK) || !badNames.has(mistakeOf(it))
  );
}
