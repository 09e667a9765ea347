/** Turns a caller's flags, as numbers or names, into the numbering of constants.ts, and back into names. */
import { ALL_CONSTANTS, type Constants, MEANINGLESS, OPEN_MODE } from "./constants.ts";

/** A number made of the profile's own constants, or names such as `"PROT_READ|PROT_WRITE"`. */
export type Bits = number | string;
export type Family = "PROT_" | "MAP_" | "MS_" | "MCL_" | "POSIX_TYPED_MEM_" | "O_" | "SHMCTL_";

/** The prefix and the case are optional, and a number may stand among the names. */
export function parseBits(family: Family, text: string): number {
  return text.toUpperCase().split(/[|,+\s]+/).filter(Boolean).reduce((bits, word) => {
    const value = ALL_CONSTANTS[word.startsWith(family) ? word : family + word] ?? Number(word);
    if (!Number.isInteger(value)) throw new RangeError(`Cannot read "${text}": there is no ${family}* named ${word}`);
    return bits | value;
  }, 0);
}

export function formatBits(family: Family, bits: number): string {
  const names = family === "O_" && (bits & OPEN_MODE) === 0 ? ["O_RDONLY"] : [];
  let rest = bits;
  for (const [name, value] of Object.entries(ALL_CONSTANTS)) {
    if (!name.startsWith(family) || value === 0 || (rest & value) !== value) continue;
    names.push(name);
    rest &= ~value;
  }
  if (rest !== 0) names.push(`0x${(rest >>> 0).toString(16)}`);
  return names.join("|") || (family === "PROT_" ? "PROT_NONE" : "0");
}

/** All the bits of a family that a system knows. */
export function knownBits(family: Family, constants: Constants): number {
  return Object.keys(constants).reduce((bits, name) => name.startsWith(family) ? bits | ALL_CONSTANTS[name]! : bits, 0);
}

/** Makes the reader of one family of a system's constants. */
export function bitReader(family: Family, constants: Constants): (bits: Bits) => number {
  const pairs = Object.entries(constants).filter(([name]) => name.startsWith(family) && name in ALL_CONSTANTS)
    .map(([name, own]) => ({ own, common: ALL_CONSTANTS[name]! }));
  const renumbered = pairs.some(({ own, common }) => own !== common);
  const none = family === "PROT_" ? constants.PROT_NONE ?? 0 : 0;
  return (bits) => {
    if (typeof bits === "string") return parseBits(family, bits);
    if (!renumbered) return bits;
    // Where PROT_NONE is a bit, it stands alone, and 0 means nothing.
    if (none !== 0 && (bits === 0 || bits & none)) return bits === none ? 0 : MEANINGLESS;
    let [result, rest] = [0, bits];
    for (const { own, common } of pairs) {
      if (own === 0 || (bits & own) !== own) continue;
      result |= common;
      rest &= ~own;
    }
    return rest === 0 ? result : result | MEANINGLESS;
  };
}
