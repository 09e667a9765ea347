/** Building the npm package as a user would. */
import * as fs from "node:fs";
import { output, ROOT, scratch } from "./processes.js";

/** A repository of the checkout as it is now, so that packing it builds nothing here. */
export async function snapshot() {
  const copy = scratch();
  const script =
    'git -c safe.directory="$PWD" ls-files -coz --exclude-standard | tar --null --ignore-failed-read -T - -c | tar -C "$0" -x; cd "$0"; git init -q; git add -A; git commit -qm snapshot';
  const identity = Object.fromEntries(
    ["AUTHOR", "COMMITTER"].flatMap((role) => [[`GIT_${role}_NAME`, "test"], [`GIT_${role}_EMAIL`, "test@localhost"]]),
  );
  await output(["sh", "-ec", script, copy], { cwd: ROOT, env: identity });
  return copy;
}

export async function tarball(source) {
  const destination = scratch();
  await output(["npm", "pack", "--pack-destination", destination], { cwd: source });
  return `${destination}/${fs.readdirSync(destination)[0]}`;
}

/** A PATH with everything but Deno and the compilers. */
export function barePath() {
  const bin = scratch();
  const isTool = (name) => /^(deno|cc|c\+\+|make|cmake)$|gcc|g\+\+|clang/.test(name);
  for (
    const directory of process.env.PATH.split(":").filter((path) =>
      fs.existsSync(path) && !path.includes("node_modules")
    )
  ) {
    const names = fs.readdirSync(directory).filter((name) =>
      !isTool(name) && !fs.lstatSync(`${bin}/${name}`, { throwIfNoEntry: false })
    );
    for (const name of names) fs.symlinkSync(`${directory}/${name}`, `${bin}/${name}`);
  }
  return bin;
}
