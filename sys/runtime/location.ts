/** Where this package's files are. A bundler moves the code away from them. */
import { SystemError } from "../base/errno.ts";

const OWN_PATH = /\/sys\/runtime\/location\.[jt]s$/;
/** Empty in a CommonJS bundle. */
const moduleUrl: string = import.meta.url ?? "";

/** Whether this is the TypeScript source of a checkout, not the built package. */
export const isSource: boolean = moduleUrl.endsWith(".ts");

function requireFrom(place: string) {
  return process.getBuiltinModule("node:module").createRequire(place);
}

/** The main module of the package that a bundle was made from, if that is still installed beside the bundle. */
function installedMain(): string | undefined {
  try {
    return process.getBuiltinModule("node:url").pathToFileURL(requireFrom(moduleUrl || __filename).resolve("mmapfs"))
      .href;
  } catch {
    return undefined;
  }
}

export function bundledError(missing: string): SystemError {
  return new SystemError(
    "ENOENT",
    `Cannot find ${missing}: if mmapfs was bundled, mark it external (esbuild --external:mmapfs), and install it beside the bundle`,
  );
}

/** A file of this package, given relative to mod.ts. A script is named by its source. */
export function packageUrl(path: string): URL {
  const built = isSource ? path : path.replace(/\.ts$/, ".js");
  if (OWN_PATH.test(moduleUrl)) return new URL(`../../${built}`, moduleUrl);
  const main = installedMain();
  if (!main) throw bundledError("the files of mmapfs");
  return new URL(built, main);
}

/** The same as a path, if it is on this machine. */
export function packageFile(path: string): string {
  const url = packageUrl(path);
  return url.protocol === "file:" ? decodeURIComponent(url.pathname) : url.href;
}

/** A `require` that finds this package's dependencies. */
export function packageRequire(): ReturnType<typeof requireFrom> {
  return requireFrom(OWN_PATH.test(moduleUrl) ? moduleUrl : installedMain() ?? (moduleUrl || __filename));
}
