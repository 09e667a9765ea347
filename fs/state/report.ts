/** The porting check: the calls that each system would refuse. Lines live in a file that outlasts the server. */
import { decode, encode } from "../../sys/base/text.ts";
import { fdPath, open, pwrite, readAll, withFd } from "../../sys/files/io.ts";
import { O } from "../../sys/runtime/constants.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import { LIMITS } from "../options/limits.ts";

export interface Finding {
  readonly system: string;
  readonly call: string;
  readonly errno: string;
  readonly rule: string;
  readonly manual: string;
  readonly reason: string;
  /** The first object that the call was made on. */
  readonly object: string;
  count: number;
}

/** A line is its count, in this many digits so that it can be rewritten in place, and then JSON. */
const COUNT_WIDTH = 16;
const countText = (count: number) => String(count).padStart(COUNT_WIDTH);
const keyOf = ({ system, call, rule }: Pick<Finding, "system" | "call" | "rule">) => `${system} ${rule} ${call}`;

function readLines(fd: number): string[] {
  return decode(withFd(open(fdPath(fd), O.RDONLY), readAll)).split("\n").slice(0, -1);
}

function parseLine(line: string): Finding {
  return { ...JSON.parse(line.slice(COUNT_WIDTH)), count: Number(line.slice(0, COUNT_WIDTH)) };
}

export function readFindings(fd: number): Finding[] {
  return readLines(fd).map(parseLine);
}

export class Report {
  readonly #fd: number;
  readonly #lines = new Map<string, { at: number; count: number }>();
  #end = 0;

  constructor(fd: number) {
    this.#fd = fd;
    for (const line of readLines(fd)) {
      const finding = parseLine(line);
      this.#lines.set(keyOf(finding), { at: this.#end, count: finding.count });
      this.#end += encode(line).length + 1;
    }
  }

  /** Puts one call to every system. Nothing is noted if `judge` throws. */
  check(call: string, object: string, judge: (profile: Profile) => Reason | undefined): void {
    const verdicts = Object.values(PROFILES).map((profile) => ({ system: profile.name, reason: judge(profile) }));
    for (const { system, reason } of verdicts) if (reason) this.#note(system, call, object, reason);
  }

  #note(system: string, exact: string, object: string, { name: rule, errno, manual, when }: Reason): void {
    const fits = this.#lines.size < LIMITS.reportLines || this.#lines.has(keyOf({ system, rule, call: exact }));
    const call = fits ? exact : "further calls, too many to list";
    const key = keyOf({ system, rule, call });
    const line = this.#lines.get(key);
    if (line) return void pwrite(this.#fd, encode(countText(++line.count)), line.at);
    const text = JSON.stringify({ system, call, errno, rule, manual, reason: when, object });
    this.#lines.set(key, { at: this.#end, count: 1 });
    this.#end += pwrite(this.#fd, encode(`${countText(1)}${text}\n`), this.#end);
  }
}
