/** The ways in which a program gets the preload library, each in a place that can be compared with a plain tmpfs. */
import * as fs from "node:fs";
import { inContainer } from "./containers.js";
import { inNamespace } from "./mounts.js";
import { MMAPFS, output, scratch } from "./processes.js";

const run = (...options) => [MMAPFS, "run", "--quiet", ...options, "--"];
/** Its report is left out, and so is the status that it has for findings. */
const CHECK = ["sh", "-c", '"$@" || [ $? = 3 ]', "sh", MMAPFS, "check", "--output", `${scratch()}/report`, "--"];

const ALONE = `"$0" build-library "$1"; mkdir -m 1777 "$TMPDIR/objects"
  export LD_PRELOAD="$1" MMAPFS_DIRECTORY="$TMPDIR/objects"; shift; exec "$@"`;

/** By the names of cli/support/c_library.ts. One that `isConfined` is in a default container. */
export const LIBRARY_MODES = {
  "mount": { command: run() },
  "tmpfs": { command: run("--driver", "preload") },
  "tmpfs-rules": { command: run("--driver", "preload", "-o", "freeze=grow-only") },
  "directory": { command: run(), isConfined: true },
  "check": { command: CHECK },
  "directory-check": { command: [...run(), ...CHECK], isConfined: true },
  "directory-alone": { command: ["sh", "-ec", ALONE, MMAPFS, `${scratch()}/shm.so`], isConfined: true },
};

const home = scratch();

/**
 * Gives prefixes for a command: `plain` for tmpfs alone, and `prefix` for the mode. Each has a new /dev/shm, new System V
 * objects, and a working directory on the same new tmpfs as TMPDIR.
 */
export async function placesFor(mode) {
  const { command, isConfined } = LIBRARY_MODES[mode];
  const fresh = inNamespace(
    `mount -t tmpfs -o mode=1777,nosuid,nodev shm /dev/shm; mount -t tmpfs home ${home}
    mkdir -m 1777 ${home}/tmp ${home}/work; export TMPDIR=${home}/tmp; cd ${home}/work`,
  );
  const within = async (shm) => ["unshare", "--ipc", ...fresh, ...isConfined ? await inContainer({ shm }) : []];
  return { plain: await within("mode=1777"), prefix: [...await within("size=4k,ro"), ...command] };
}

/** The names and versions that a library defines, each with its address. */
export async function symbolsOf(path) {
  const lines = (await output(["nm", "-D", "--defined-only", "--with-symbol-versions", path])).split("\n");
  return lines.map((line) => line.split(" ")).filter(([, type]) => /[TWi]/.test(type)).map(([address, , symbol]) => {
    const [name, version] = symbol.split(/@+/);
    return { address, name, version };
  });
}

/** What the library of a mode defines for a program that is built today. */
export async function definedIn(mode) {
  const { prefix } = await placesFor(mode);
  const [preloaded] = (await output([...prefix, "printenv", "LD_PRELOAD"])).split("\n");
  if (!fs.existsSync(preloaded)) throw new Error(`LD_PRELOAD is not one library, but ${preloaded}`);
  return (await symbolsOf(preloaded)).filter(({ version }) => version !== "MMAPFS_UNVERSIONED");
}
