/**
 * What a source file shows: the lines that a build for some system leaves out, and the comments that silence a finding.
 */
import { attempt } from "../../sys/base/errno.ts";
import { readText } from "../../sys/files/io.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import { ALL_CONSTANTS } from "../../vm/rules/constants.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import { resolvePath } from "./repository.ts";

/** Undefined where the source alone does not tell. */
type Truth = boolean | undefined;

const not = (value: Truth) => value === undefined ? undefined : !value;
const all = (values: Truth[]) => values.includes(false) ? false : values.includes(undefined) ? undefined : true;
const any = (values: Truth[]) => not(all(values.map(not)));

const OTHER_SYSTEMS = /android|win32|win64|windows|cygwin|netbsd|openbsd|dragonfly|solaris|^__sun|haiku|emscripten/i;
const INCLUDE_GUARD = /^(?!HAVE_).*_H(PP)?_*$/;

function isDefined(macro: string, profile: Profile): Truth {
  if (/^\d+$/.test(macro)) return Number(macro) !== 0;
  if (INCLUDE_GUARD.test(macro)) return undefined;
  if (macro.startsWith("MAP_") && macro in ALL_CONSTANTS) return macro in profile.constants;
  if (profile.macros?.test(macro)) return true;
  const isAnothers = OTHER_SYSTEMS.test(macro) || Object.values(PROFILES).some(({ macros }) => macros?.test(macro));
  return isAnothers ? false : undefined;
}

/** Evaluates the condition of an `#if`, or of Rust's `cfg`. */
function evaluate(condition: string, profile: Profile): Truth {
  const tokens = condition.replace(/\/[/*].*/, "").replace(/\w+\s*=\s*"(\w+)"/g, "$1").match(/\w+|&&|\|\||[!=]=|\S/g) ??
    [] as string[];
  const take = (token: string) => tokens[0] === token && tokens.shift();
  function list(separator: string, item: () => Truth): Truth[] {
    const values = [item()];
    while (take(separator) && tokens[0] !== ")") values.push(item());
    return values;
  }
  function group(): Truth[] {
    const values = list(",", either);
    take(")");
    return values;
  }
  function operand(): Truth {
    if (take("!")) return not(operand());
    if (take("defined")) return operand();
    if (take("(")) return all(group());
    const word = tokens.shift() ?? "";
    if (!take("(")) return isDefined(word, profile);
    const values = group();
    return word === "any" ? any(values) : word === "all" ? all(values) : word === "not" ? not(all(values)) : undefined;
  }
  function comparison(): Truth {
    let value = operand();
    for (; tokens.length > 0 && !["&&", "||", ",", ")"].includes(tokens[0]!); value = undefined) operand();
    return value;
  }
  const either = (): Truth => any(list("||", () => all(list("&&", comparison))));
  return either();
}

/** For each `#if` that is open at the end of `lines`, whether its branch is compiled. */
function openBranches(lines: readonly string[], profile: Profile): Truth[] {
  const open: Truth[][] = [];
  for (const line of lines.join("\n").replace(/\\\r?\n/g, " ").split("\n")) {
    const [, directive, condition] = /^\s*#\s*((?:el)?if(?:n?def)?|else|endif)\b(.*)/.exec(line) ?? [];
    if (directive === "endif") open.pop();
    else if (directive) {
      const value = directive === "else" || evaluate(condition!, profile);
      if (directive.startsWith("if")) open.push([]);
      open.at(-1)?.push(directive.endsWith("ndef") ? not(value) : value);
    }
  }
  return open.map((branches) => all([...branches.slice(0, -1).map(not), branches.at(-1)]));
}

/** The `cfg` of each Rust item or block that holds the last of `lines`. Indentation tells which those are. */
function enclosingAttributes(lines: readonly string[], profile: Profile): Truth[] {
  const values: Truth[] = [];
  let [depth, isAboveHeader] = [Infinity, false];
  for (const line of [...lines].reverse().filter((line) => /[^\s)]/.test(line) && !/^\s*(\)|\/\/)/.test(line))) {
    const [indent, isAttribute] = [line.search(/\S/), /^\s*#!?\[/.test(line)];
    const encloses: boolean = isAttribute ? isAboveHeader || line.startsWith("#![") : indent < depth;
    const condition = encloses && /(?:#!?\[cfg|if cfg!)(\(.*\))/.exec(line)?.[1];
    if (condition) values.push(evaluate(condition, profile));
    if (encloses) depth = Math.min(depth, indent);
    isAboveHeader = encloses;
  }
  return values;
}

export class Source {
  static readonly #known = new Map<string, Source>();
  readonly #lines: readonly string[];

  private constructor(path: string) {
    this.#lines = (path && attempt(() => readText(resolvePath(path))) || "").split("\n");
  }

  /** A file that cannot be read is empty. */
  static of(path: string | null): Source {
    if (!Source.#known.has(path ?? "")) Source.#known.set(path ?? "", new Source(path ?? ""));
    return Source.#known.get(path ?? "")!;
  }

  mentions(pattern: RegExp): boolean {
    return this.#lines.some((line) => pattern.test(line));
  }

  hasNear(word: string, line: number): boolean {
    return this.#lines.slice(Math.max(0, line - 2), line + 1).some((text) => text.includes(word));
  }

  /** Whether a build for that system is sure to leave this line out. */
  leavesOut(line: number, profile: Profile): boolean {
    const lines = this.#lines.slice(0, line);
    return [...openBranches(lines, profile), ...enclosingAttributes(lines, profile)].includes(false);
  }

  /** Whether a string starts with this text, and only on lines that are left out. */
  leavesOutString(text: string, profile: Profile): boolean {
    const numbers = this.#lines.flatMap((line, index) => line.includes(`"${text}`) ? [index + 1] : []);
    return numbers.length > 0 && numbers.every((number) => this.leavesOut(number, profile));
  }

  /**
   * Whether a comment on this line or the one before silences the rule. With no line, any comment in the file counts.
   */
  ignores(rule: string, line: number | null): boolean {
    return (line === null ? this.#lines : this.#lines.slice(Math.max(0, line - 2), line))
      .some((text) => /mmapfs: ignore (.*)/.exec(text)?.[1]?.split(/[^\w=-]+/).includes(rule));
  }
}
