/** Checks that imports go one way, and that only sys/ knows the runtime. Usage: check_imports.ts ROOT */
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";

const MAY_IMPORT: Record<string, readonly string[]> = {
  vm: [],
  sys: [],
  shm: ["vm", "sys"],
  fs: ["shm", "vm", "sys"],
  cli: ["fs", "shm", "vm", "sys"],
};
const IMPORT = /(?:\bfrom |^import |\bimport\()"([^"]+)"/gm;
const RUNTIME_API = /\bDeno\.\w|\bprocess\.(env|argv|exit|pid|on|getBuiltinModule)\b(?!\(\))|\bglobalThis\b/;

function problemsOf(folder: string, file: string, text: string): string[] {
  const code = text.replace(/\/\*[^]*?\*\//g, "");
  const imports = Array.from(code.matchAll(IMPORT), ([, specifier]) => specifier!).filter((specifier) => {
    if (!specifier.startsWith(".")) return folder !== "sys";
    return ![folder, ...MAY_IMPORT[folder]!].includes(join(dirname(file), specifier).split("/")[0]!);
  });
  const api = folder === "sys" ? null : RUNTIME_API.exec(code);
  return [
    ...imports.map((specifier) => `${file} may not import ${specifier}`),
    ...(api ? [`${file} may not use ${api[0]}`] : []),
  ];
}

const root = Deno.args[0] ?? ".";
const problems = Object.keys(MAY_IMPORT).flatMap((folder) =>
  (readdirSync(join(root, folder), { recursive: true }) as string[]).filter((name) => name.endsWith(".ts"))
    .flatMap((name) => problemsOf(folder, join(folder, name), readFileSync(join(root, folder, name), "utf8")))
);
for (const problem of problems) console.error(problem);
Deno.exit(problems.length > 0 ? 1 : 0);
