/** Tells two names that a programmer wrote from one name with a number or a random part. */

/** The rules under which each name is a mistake of its own. */
export const isAboutName = (rule: string): boolean => rule === "name-length" || rule === "leading-slash";

/** Hexadecimal, a digit before a letter, capitals out of place, or letters that nobody could pronounce. */
const RANDOM = [
  /^[\da-f]{4,}$/i,
  /\d[a-z]/i,
  /[A-Z]{2}[a-z]|[a-z][A-Z]([a-z]?[A-Z]|$)/,
  /[^aeiouy\d_]{4}|q[^u]|[jvwxz][^aeiouyt\d_]/i,
];

const withoutNumbers = (text: string) => text.replace(/\d+/g, "0");

function isSamePart(a: string, b: string): boolean {
  if (withoutNumbers(a) === withoutNumbers(b) || [a, b].every((part) => /^(0x)?[\da-f]{6,}$/i.test(part))) return true;
  if (a.length !== b.length) return false;
  const start = [...a].findIndex((letter, index) => letter !== b[index]);
  const end = [...a].findLastIndex((letter, index) => letter !== b[index]) + 1;
  // A random part can start with the same letter by chance.
  const differing = [a, b].flatMap((
    part,
  ) => [part.slice(start, end), part.slice(Math.max(0, Math.min(start, end - 4)), end)]);
  return differing.some((part) => RANDOM.some((pattern) => pattern.test(part)));
}

export function isSameName(a: string, b: string): boolean {
  // An underscore is a separator, unless it is one of the random characters, as in Python's temporary names.
  const splits = [/[^a-z\d]/i, /\W/].map((separator) => [a.split(separator), b.split(separator)] as const);
  const parts = splits.find(([own, other]) =>
    own.length === other.length && own.every((part, index) => /\d/.test(part) || part.length === other[index]!.length)
  );
  return withoutNumbers(a) === withoutNumbers(b) ||
    parts !== undefined && parts[0].every((part, index) => isSamePart(part, parts[1][index]!));
}
