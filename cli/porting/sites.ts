/** Where in the source a call was made. */
import { capture, findProgram } from "../../sys/process/processes.ts";

/** The first three are null without debug information. */
export interface Site {
  readonly function: string | null;
  readonly file: string | null;
  readonly line: number | null;
  /** The program or library, and the call's place in it. */
  readonly library: string;
  readonly offset: string;
}

const SYSTEM_FILE = /^\/(usr\/)?(lib(32|64|exec)?|s?bin)\//;
const RUNTIME =
  /\/(lib)?(python|pypy|node|deno|bun|java|jvm|ruby|perl|php|lua|mono|coreclr|julia|beam)[-.\d]*(\.so[.\d]*)?$|\.cpython-[^/]*$/;
const BATCH = 256;

/** The system's own libraries and language runtimes are built afresh for each system, with its own flags. */
export const belongsToSystem = (module: string): boolean => SYSTEM_FILE.test(module) || RUNTIME.test(module);

/** Of the frames that were inlined into one another, innermost first, it is the first outside the system's headers. */
function sourceOf(frames: string): Pick<Site, "function" | "file" | "line"> | undefined {
  const places = [...frames.matchAll(/^(.*)\n(.+):([1-9]\d*)(?: \(discriminator \d+\))?$/gm)]
    .map(([, name, file, line]) => ({ function: name === "??" ? null : name!, file: file!, line: Number(line) }));
  return places.find(({ file }) => !file.startsWith("/usr/include/")) ?? places[0];
}

/** Gives the site of each of `returns`, which are the offsets in `module` that calls return to. */
export function sitesIn(module: string, returns: readonly number[]): Site[] {
  const tool = findProgram("addr2line");
  const offsets = returns.map((offset) => `0x${Math.max(0, offset - 1).toString(16)}`);
  const frames: string[] = [];
  for (let at = 0; tool && at < offsets.length; at += BATCH) {
    const { code, output } = capture([tool, "-a", "-f", "-i", "-C", "-e", module, ...offsets.slice(at, at + BATCH)]);
    if (code !== 0) break;
    frames.push(...output.split(/^0x[\da-f]+\n/m).slice(1));
  }
  const unknown = { function: null, file: null, line: null };
  return offsets.map((offset, index) => ({ ...sourceOf(frames[index] ?? "") ?? unknown, library: module, offset }));
}
