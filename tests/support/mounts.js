/** Real mounts that end with the test that made them. `t` is anything with a `teardown`. */
import * as fs from "node:fs";
import { ALICE, isRunning, MMAPFS, NODE_MMAPFS, scratch, start, until } from "./processes.js";

/** The ways to mount, as the options of `mountFor`. */
export const MODES = {
  "passthrough": {},
  "no root": { user: ALICE },
  "passthrough=off": { extra: ["-o", "passthrough=off"] },
  "on Node": { command: NODE_MMAPFS },
  "fuse-native": { extra: ["--driver", "fuse-native"] },
};

export function isMounted(directory) {
  const escaped = directory.replace(/[ \t\n\\]/g, (mark) => `\\${mark.charCodeAt(0).toString(8).padStart(3, "0")}`);
  return fs.readFileSync("/proc/self/mountinfo", "utf8").split("\n").some((line) => line.split(" ")[4] === escaped);
}

/** A prefix for a command, which gives it a mount namespace of its own and first runs `script` there. */
export const inNamespace = (script) => ["unshare", "--mount", "sh", "-ec", `${script}; exec "$@"`, "sh"];

/** A prefix for a command, which makes a directory of a mount its /dev/shm. */
export const asDevShm = (directory) => inNamespace(`mount -c --bind '${directory}' /dev/shm`);

/** A path by which this process can reach a mount's control file only if the mount is open to it. */
export function readControl(directory, name) {
  return fs.readFileSync(`${directory}/.mmapfs/${name}`, "utf8");
}

export const eventsOf = (directory) =>
  readControl(directory, "events").split("\n").filter(Boolean).map((line) => JSON.parse(line));

/** Mounts in the foreground, and resolves at the start-up line. */
export async function mountFor(
  t,
  args = [],
  { user, command = [MMAPFS], extra = [], directory = scratch(user), ...options } = {},
) {
  const child = start([...command, "mount", directory, ...args, ...extra], { user, ...options });
  const stop = async () => {
    child.kill("SIGTERM");
    return await child.ended;
  };
  t.teardown(stop);
  await until(() => child.output.stdout.includes("\n") || child.exitCode !== null, "the start-up line", 120_000);
  if (child.exitCode !== null) throw new Error(`The mount failed: ${(await child.ended).stderr}`);
  const serverPid = () => Number(fs.readFileSync(`/proc/${child.pid}/task/${child.pid}/children`, "utf8"));
  return {
    directory,
    user,
    child,
    line: child.output.stdout,
    stop,
    serverPid,
    stats: () => JSON.parse(readControl(directory, "stats")),
    poolInfo: (name) => JSON.parse(readControl(directory, `pools/${name}/info`)),
    /** Kills the supervisor and the server, which leaves a stale mount. */
    async killAll() {
      const server = serverPid();
      child.kill("SIGKILL");
      await until(() => !isRunning(server) && !isRunning(child.pid));
    },
  };
}
