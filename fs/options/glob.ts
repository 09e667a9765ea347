import { invalid } from "./values.ts";

function patternOf(glob: string): string {
  return glob.replace(/^\//, "").replace(/\\(.)|\[(!|\^)?(\]?[^\]]*)\]|[^]/gs, (token, escaped, negated, members) => {
    if (members !== undefined) return `[${negated ? "^/" : ""}${members.replace(/[\\\]]/g, "\\$&")}]`;
    if (token === "*" || token === "?") return token === "*" ? "[^/]*" : "[^/]";
    return (escaped ?? token).replace(/[\\^$.*+?()[\]{}|]/, "\\$&");
  });
}

/** Tests a path from the mount's root, such as `/a/b`. A glob with no slash is for the last component, at any depth. */
export function globMatcher(globs: readonly string[]): (path: string) => boolean {
  const patterns = globs.map((glob) => new RegExp(`${glob.includes("/") ? "^" : ""}/${patternOf(glob)}$`, "s"));
  return (path) => patterns.some((pattern) => pattern.test(path));
}

/** How many components of a path the globs with a slash can match at most. */
export const deepestOf = (globs: readonly string[]): number =>
  Math.max(0, ...globs.map((glob) => glob.split("/").length));

export function parseGlob(text: string): string {
  try {
    if (!/^[^\0\n\r]+$/.test(text)) throw new SyntaxError();
    globMatcher([text]);
    return text;
  } catch {
    throw invalid("that is not a glob; write it like '*-shm' or 'web/sem.*'");
  }
}
