/** Builds the npm package into npm/ with dnt, from the same source and manifest as scripts/build. */
import { execFileSync } from "node:child_process";
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { build } from "@deno/dnt";

const OUT = "npm";
const own = JSON.parse(readFileSync("package.json", "utf8").replaceAll("dist/", "esm/"));
const { bin, files, scripts: _scripts, devDependencies: _tools, exports, ...manifest } = own;

const below = (folder: string) =>
  (readdirSync(folder, { recursive: true }) as string[]).map((name) => `${folder}/${name}`);

/** What is started or imported by its path, so that no import leads to it. */
const LOADED_BY_PATH = ["cli", "fs", "sys"].flatMap(below).filter((path) =>
  /^cli\/(?!main)\w+\.ts$|_main\.ts$|\/worker\.ts$/.test(path)
);

function rewrite(path: string, change: (text: string) => string): void {
  writeFileSync(path, change(readFileSync(path, "utf8")));
}

rmSync(OUT, { recursive: true, force: true });
await build({
  entryPoints: [
    "./mod.ts",
    { kind: "bin", name: Object.keys(bin)[0]!, path: "./cli/main.ts" },
    ...LOADED_BY_PATH.map((path) => ({ name: `./${path}`, path: `./${path}` })),
  ],
  outDir: OUT,
  shims: {},
  // scripts/check does the type checking, and the tests run on the packed result.
  typeCheck: false,
  test: false,
  skipNpmInstall: true,
  skipSourceOutput: true,
  scriptModule: false,
  // The declarations name AbortSignal, and a fresh clone has no @types/node to supply it.
  compilerOptions: { target: "ES2022", lib: ["ES2022", "DOM"], stripInternal: true },
  package: manifest,
  postBuild() {
    // dnt exports every entry point, and all but the first are internal.
    rewrite(`${OUT}/package.json`, (text) => `${JSON.stringify({ ...JSON.parse(text), exports }, null, 2)}\n`);
    // This reference would make every consumer install @types/node.
    for (const path of below(`${OUT}/esm`).filter((path) => path.endsWith(".d.ts"))) {
      rewrite(path, (text) => text.replace(/^\/\/\/ <reference types="node".*\n/gm, ""));
    }
    execFileSync("scripts/finish_build", [`${OUT}/esm`]);
    for (const name of ["README.md", "LICENSE", ...files.filter((name: string) => name !== "dist")]) {
      cpSync(name, `${OUT}/${name}`, { recursive: true });
    }
  },
});
