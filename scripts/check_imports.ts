/**
 * Checks that imports go one way, type imports included, and that only sys/ knows the runtime. Usage: check_imports.ts
 * ROOT
 */
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";

const MAY_IMPORT: Record<string, readonly string[]> = {
  vm: [],
  sys: [],
  shm: ["vm", "sys"],
  fs: ["shm", "vm", "sys"],
  cli: ["fs", "shm", "vm", "sys"],
};
/** Each folder's subfolders. A subfolder imports only from those before it. `*` stands for the folder's other files. */
const SUBFOLDERS: Record<string, string> = {
  vm: "ranges rules profiles pools model",
  sys: "base runtime files process futex",
  shm: "protocol store client sync",
  fs:
    "options state pools guards operations subsystems.ts questions control filesystem.ts drivers mounting server_main.ts",
  cli: "support porting running *",
};
const IMPORT = /(?:\bfrom |^import |\bimport\()"([^"]+)"/gm;
const RUNTIME_API = /\bDeno\.\w|\bprocess\.(env|argv|exit|pid|on|getBuiltinModule)\b(?!\(\))|\bglobalThis\b/;

/** Where a file's subfolder stands in its folder, or -1 if it is in none. */
function rankOf(file: string): number {
  const [folder, subfolder] = file.split("/") as [string, string];
  const subfolders = SUBFOLDERS[folder]!.split(" ");
  return subfolders.indexOf(subfolders.includes(subfolder) || !subfolder.endsWith(".ts") ? subfolder : "*");
}

function mayImport(file: string, specifier: string): boolean {
  const folder = file.split("/")[0]!;
  if (!specifier.startsWith(".")) return folder === "sys";
  const target = join(dirname(file), specifier);
  const targetFolder = target.split("/")[0]!;
  return targetFolder === folder ? rankOf(target) <= rankOf(file) : MAY_IMPORT[folder]!.includes(targetFolder);
}

function circlesIn(graph: ReadonlyMap<string, readonly string[]>): string[] {
  const [circles, done] = [[] as string[], new Set<string>()];
  const visit = (file: string, path: string[]) => {
    if (path.includes(file)) return void circles.push([...path.slice(path.indexOf(file)), file].join(" -> "));
    if (done.has(file)) return;
    for (const next of graph.get(file) ?? []) visit(next, [...path, file]);
    done.add(file);
  };
  for (const file of graph.keys()) visit(file, []);
  return circles;
}

const root = Deno.args[0] ?? ".";
const [problems, graph] = [[] as string[], new Map<string, string[]>()];
for (const folder of Object.keys(MAY_IMPORT)) {
  for (const name of readdirSync(join(root, folder), { recursive: true }) as string[]) {
    if (!name.endsWith(".ts")) continue;
    const file = join(folder, name);
    const code = readFileSync(join(root, file), "utf8").replace(/\/\*[^]*?\*\//g, "");
    const specifiers = Array.from(code.matchAll(IMPORT), ([, specifier]) => specifier!);
    graph.set(file, specifiers.map((specifier) => join(dirname(file), specifier)));
    if (rankOf(file) < 0) problems.push(`${file} is in no subfolder`);
    for (const specifier of specifiers) {
      if (!mayImport(file, specifier)) problems.push(`${file} may not import ${specifier}`);
    }
    const api = folder === "sys" ? null : RUNTIME_API.exec(code);
    if (api) problems.push(`${file} may not use ${api[0]}`);
  }
}
problems.push(...circlesIn(graph).map((circle) => `imports go in a circle: ${circle}`));
for (const problem of problems) console.error(problem);
Deno.exit(problems.length > 0 ? 1 : 0);
