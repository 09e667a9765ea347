/** Builds the npm package into npm/ with dnt, from the same source and manifest as scripts/build. */
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { build } from "@deno/dnt";

const OUT = "npm";
const {
  bin,
  exports: _exports,
  types: _types,
  files: _files,
  scripts: _scripts,
  devDependencies: _tools,
  ...manifest
} = JSON
  .parse(readFileSync("package.json", "utf8"));

/** What is started or imported by its path, so that no import leads to it. */
const LOADED_BY_PATH = [
  ...readdirSync("cli").filter((name) => name.endsWith(".ts") && name !== "main.ts").map((name) => `cli/${name}`),
  "fs/server_main.ts",
  "fs/mounting/daemon_main.ts",
  "sys/futex/worker.ts",
];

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
  compilerOptions: { target: "ES2022", stripInternal: true },
  package: {
    ...manifest,
    types: "./esm/mod.d.ts",
    exports: { ".": { types: "./esm/mod.d.ts", default: "./esm/mod.js" } },
  },
  postBuild() {
    // dnt takes AbortSignal for Node's own, which would make every consumer install @types/node.
    for (const name of readdirSync(`${OUT}/esm`, { recursive: true }) as string[]) {
      const path = `${OUT}/esm/${name}`;
      if (name.endsWith(".d.ts")) {
        writeFileSync(path, readFileSync(path, "utf8").replace(/^\/\/\/ <reference types="node".*\n/gm, ""));
      }
    }
    cpSync("preload", `${OUT}/esm/preload`, { recursive: true });
    for (const name of ["README.md", "LICENSE", "docs", "examples", "systemd"]) {
      cpSync(name, `${OUT}/${name}`, { recursive: true });
    }
  },
});
