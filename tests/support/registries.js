/** Stand-ins on loopback for JSR and npm. JSR's has a dnt that, like the real one, imports an npm package. */
import { createHash } from "node:crypto";
import { once } from "node:events";
import * as fs from "node:fs";
import { createServer } from "node:http";
import { output, scratch } from "./processes.js";

/** It compiles nothing. It writes the files and the manifest that dnt would, and keeps its options for the test. */
const DNT = `import * as fs from "node:fs";
import compile from "npm:stand-in-compiler@1";
export async function build({ entryPoints, outDir, postBuild, ...options }) {
  const entries = entryPoints.map((entry) => typeof entry === "string" ? { name: ".", path: entry } : entry);
  const built = ({ path }) => "./esm/" + path.slice(2).replace(/ts$/, "js");
  for (const entry of entries) {
    fs.mkdirSync(outDir + "/" + built(entry).replace(/[^/]*$/, ""), { recursive: true });
    fs.writeFileSync(outDir + "/" + built(entry), (entry.kind ? "#!/usr/bin/env node\\n" : "") + compile(entry.path));
  }
  const named = (kind) => Object.fromEntries(entries.filter((e) => e.kind === kind).map((e) => [e.name, built(e)]));
  const manifest = { bin: named("bin"), ...options.package, exports: { ...named(), ...options.package.exports } };
  fs.writeFileSync(outDir + "/package.json", JSON.stringify(manifest));
  fs.writeFileSync(outDir + "/options.json", JSON.stringify(options));
  await postBuild();
}`;

/** Gives the environment that sends Deno to them. */
export async function standInRegistries(t) {
  const directory = scratch();
  fs.mkdirSync(`${directory}/package`);
  const manifest = { name: "stand-in-compiler", version: "1.0.0" };
  fs.writeFileSync(`${directory}/package/package.json`, JSON.stringify(manifest));
  fs.writeFileSync(`${directory}/package/index.js`, "module.exports = (path) => `console.log('${path}')`;");
  await output(["tar", "-czf", "package.tgz", "package"], { cwd: directory });
  const tarball = fs.readFileSync(`${directory}/package.tgz`);
  const digest = (kind, bytes) => createHash(kind).update(bytes).digest("hex");

  const files = {};
  const server = createServer(({ url }, response) => response.writeHead(url in files ? 200 : 404).end(files[url]));
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.teardown(() => server.close());
  const origin = `http://127.0.0.1:${server.address().port}`;
  const dist = { tarball: `${origin}/package.tgz`, shasum: digest("sha1", tarball) };
  Object.assign(files, {
    "/@deno/dnt/meta.json": JSON.stringify({ versions: { "0.41.0": {} } }),
    "/@deno/dnt/0.41.0_meta.json": JSON.stringify({
      exports: { ".": "./mod.js" },
      manifest: { "/mod.js": { size: DNT.length, checksum: `sha256-${digest("sha256", DNT)}` } },
    }),
    "/@deno/dnt/0.41.0/mod.js": DNT,
    "/stand-in-compiler": JSON.stringify({
      name: manifest.name,
      "dist-tags": { latest: "1.0.0" },
      versions: { "1.0.0": { ...manifest, dist } },
    }),
    "/package.tgz": tarball,
  });
  return { JSR_URL: origin, NPM_CONFIG_REGISTRY: origin, NO_PROXY: "127.0.0.1", DENO_DIR: scratch(), HOME: scratch() };
}
