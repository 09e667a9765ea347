/** Each documented way to build or install mmapfs works as it is typed. */
import * as fs from "node:fs";
import { test } from "../support/harness.js";
import { barePath, snapshot, tarball } from "../support/packages.js";
import { blocks, read } from "../support/pages.js";
import { DENO, output, ROOT, scratch } from "../support/processes.js";
import { standInRegistries } from "../support/registries.js";

test("deno task build:npm works in a fresh clone, and its package exports what the other does", async (t) => {
  const [cwd, env] = [await snapshot(), await standInRegistries(t)];
  await output([DENO, "task", "build:npm"], { cwd, env });
  const json = (path) => JSON.parse(fs.readFileSync(`${cwd}/${path}`, "utf8").replaceAll("esm/", "dist/"));
  for (const key of ["exports", "types", "man", "dependencies"]) {
    t.same(json("npm/package.json")[key], json("package.json")[key], key);
  }
  t.ok(json("npm/options.json").compilerOptions.lib.includes("DOM"), "dnt needs that for AbortSignal");
  t.equal(await output([`${cwd}/npm/esm/cli/main.js`]), "./cli/main.ts");
  const byPath = await output(["grep", "-rhoP", 'package(File|Url)\\("\\K[^"]+\\.ts', "cli", "fs", "shm", "sys"], {
    cwd,
  });
  const expected = [...byPath.split("\n"), "cli/run.ts", "preload/launcher.c", "../man/mmapfs.1"];
  t.same(expected.filter((path) => !fs.existsSync(`${cwd}/npm/esm/${path.replace(/\.ts$/, ".js")}`)), []);
});

test("each install command of the manual works as typed", async (t) => {
  const checkout = await snapshot();
  const packed = await tarball(checkout);
  const commands = blocks(read("docs/installing.md"), "text").join("").match(/^(url=.*\n)?p?npm (install|add) .*/gm);
  t.ok(commands.length >= 5);
  for (const typed of commands) {
    const [cwd, prefix] = [scratch(), scratch()];
    fs.writeFileSync(`${cwd}/package.json`, "{}");
    const env = { npm_config_prefix: prefix, npm_config_prefer_offline: "true", PATH: `${ROOT}/.tools:${barePath()}` };
    const command = typed.replace(/\/path\/to\/mmapfs-.*\.tgz/, packed).replaceAll("/path/to/checkout", checkout);
    await output(["sh", "-ec", command], { cwd, env });
    const isGlobal = typed.includes("--global");
    const bin = isGlobal ? `${prefix}/bin` : `${cwd}/node_modules/.bin`;
    t.match(await output([`${bin}/mmapfs`, "explain"]), /cxux/, typed);
    const script = 'import("mmapfs").then((it) => it.SharedMemory.list())';
    if (!isGlobal) await output([process.execPath, "-e", script], { cwd });
  }
}, 600_000);

test("the README's JavaScript runs in a fresh checkout, by the README's command", async (t) => {
  const [cwd, page] = [await snapshot(), read("README.md")];
  t.ok(read("examples/hello.mjs").endsWith(blocks(page, "js")[0]));
  const script = blocks(page, "text").find((code) => code.includes("hello.mjs"));
  t.match(await output(["sh", "-ec", script], { cwd, env: { npm_config_prefer_offline: "true" } }), /hello$/);
});
