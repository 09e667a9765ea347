/** Readers of option values. Each throws an error whose message is the cause and the cure. */
import { parseDuration, parseSize } from "../../shm/protocol/units.ts";
import { explained, SystemError } from "../../sys/base/errno.ts";
import { idOf } from "../../sys/process/identity.ts";
import { roundUpToPage, totalMemory } from "../../sys/process/memory.ts";
import { findProfile, type ProfileName, PROFILES } from "../../vm/profiles/all.ts";
import { LIMITS } from "./limits.ts";
import { suggest } from "./suggest.ts";

export function invalid(message: string): SystemError {
  return new SystemError("EINVAL", message);
}

/** `choices` are all the values that it accepts, if they are few. */
export type Reader<Value> = ((text: string) => Value) & { readonly choices?: readonly string[] };

export function choice<const T extends string>(...choices: T[]): Reader<T> {
  const read = (text: string) => {
    const found = choices.find((value) => value === text.toLowerCase().replaceAll("_", "-"));
    if (found === undefined) throw invalid(`there is no such value; ${suggest(text, choices)}`);
    return found;
  };
  return Object.assign(read, { choices });
}

export function onOff(text: string): boolean {
  if (/^(on|yes|true|1)$/i.test(text)) return true;
  if (/^(off|no|false|0)$/i.test(text)) return false;
  throw invalid("there is no such value; use on or off");
}
onOff.choices = ["on", "off"];

/** An option that is on by being named. */
export function flag(text: string): boolean {
  return text === "" || onOff(text);
}

export function zeroOrOne(text: string): 0 | 1 {
  return choice("0", "1")(text) === "0" ? 0 : 1;
}

export function profile(text: string): ProfileName {
  const found = findProfile(text);
  if (!found) throw invalid(`there is no such profile; ${suggest(text, Object.keys(PROFILES))}`);
  return found.name as ProfileName;
}

/** A list with commas or spaces, or `all`. A title such as `IBM i` has a space of its own. */
export function profiles(text: string): ProfileName[] {
  const names = text.split(",").flatMap((part) => findProfile(part) ? [part] : part.split(/\s+/)).filter(Boolean);
  const read = (name: string) =>
    name.toLowerCase() === "all"
      ? Object.keys(PROFILES) as ProfileName[]
      : explained(`use the target ${name}`, () => profile(name));
  return [...new Set((names.length > 0 ? names : [text]).flatMap(read))];
}

/** In bytes, rounded up to whole pages. */
export function size(text: string): number {
  const percent = /^(\d{1,4}(?:\.\d+)?)\s*%$/.exec(text);
  const bytes = percent ? totalMemory() * Number(percent[1]) / 100 : parseSize(text);
  if (!bytes) throw invalid("that is not a size above 0; write it like 64M, 1.5GiB or 25%");
  return roundUpToPage(bytes);
}

/** Of a mount or a quota. `none` means no limit, and so does 0, as for tmpfs. */
export function capacity(text: string): number {
  return text.toLowerCase() === "none" || parseSize(text.replace(/%$/, "")) === 0 ? 0 : size(text);
}

export function duration(text: string): number {
  const milliseconds = parseDuration(text);
  if (milliseconds === undefined) throw invalid("that is not a duration; write it like 500ms, 5s or 2m");
  return milliseconds;
}

const LEAST_PATIENCE_MILLISECONDS = 100;

/** A duration, or 0 for `off`. */
export function patience(text: string): number {
  const milliseconds = text.toLowerCase() === "off" ? 0 : duration(text);
  if (milliseconds === 0 || milliseconds >= LEAST_PATIENCE_MILLISECONDS) return milliseconds;
  throw invalid(`a healthy server can take that long; use at least ${LEAST_PATIENCE_MILLISECONDS}ms, or off`);
}

/** 0 means the most, as for tmpfs. */
export function inodeCount(text: string): number {
  const count = parseSize(text);
  if (count === undefined || count > LIMITS.inodes) {
    throw invalid(`that is not a count within the limit; use 1 to ${LIMITS.inodes}`);
  }
  return count || LIMITS.inodes;
}

export function mode(text: string): number {
  if (!/^0?o?[0-7]{1,4}$/.test(text)) throw invalid("that is not an octal mode; write it like 1777 or 0660");
  return parseInt(text.replace("o", ""), 8);
}

export function permissions(text: string): number {
  if (mode(text) > 0o777) throw invalid("that has a set-id or sticky bit; use at most 0777");
  return mode(text);
}

function id(kind: "user" | "group", text: string): number {
  const found = /^\d{1,10}$/.test(text) ? Number(text) : idOf(kind, text);
  if (found === undefined || found >= 2 ** 32 - 1) throw invalid(`there is no such ${kind}; give a name or a number`);
  return found;
}

export const uid = (text: string): number => id("user", text);
export const gid = (text: string): number => id("group", text);

/** A value that only the kernel can judge. */
export function word(text: string): string {
  if (!/^[!#-~]+$/.test(text)) throw invalid("it needs a value, with no space or quote in it");
  return text;
}

export function path(text: string): string {
  if (text === "" || text.includes("\0")) throw invalid("that is not a path; name a directory");
  return text;
}

/** A file that is really called that can be written as `./syslog`. */
export const logDestination = (text: string): string => text.toLowerCase() === "syslog" ? "syslog" : path(text);
