/** Where the project that is being checked lies. */
import { attempt } from "../../sys/base/errno.ts";
import { parentOf, realPath } from "../../sys/files/names.ts";
import { lstat } from "../../sys/files/stat.ts";

function repositoryOf(directory: string): string | undefined {
  if (attempt(() => lstat(`${directory}/.git`))) return directory;
  return directory === "/" ? undefined : repositoryOf(parentOf(directory));
}

const here = () => attempt(() => realPath(".")) ?? "/";

/** An absolute path without links, `.` or `..`. A compiler may have left a path relative to the repository. */
export function resolvePath(path: string): string {
  const candidates = path.startsWith("/")
    ? [path]
    : [here(), repositoryOf(here()) ?? []].flat().map((root) => `${root}/${path}`);
  const real = candidates.map((candidate) => attempt(() => realPath(candidate))).find(Boolean);
  const parts = candidates[0]!.split("/").filter((part) => part !== "" && part !== ".");
  return real ??
    `/${parts.reduce<string[]>((kept, part) => part === ".." ? kept.slice(0, -1) : [...kept, part], []).join("/")}`;
}

/**
 * The path from the root of its repository, or else from the working directory. It stays absolute if it is in neither.
 */
export function relativePath(given: string): string {
  const path = resolvePath(given);
  const root = [repositoryOf(here()), repositoryOf(parentOf(path)), here()].find((root) =>
    root && path.startsWith(`${root}/`)
  );
  return root ? path.slice(root.length + 1) : path;
}
