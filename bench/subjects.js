/** The filesystems under test. Each is a function that runs client.c on it, and gives seconds, or undefined if refused. */
import * as fs from "node:fs";
import { createInterface } from "node:readline";
import { MODES, mountFor } from "../tests/support/mounts.js";
import { ALICE, compile, MMAPFS, output, run, scratch, start } from "../tests/support/processes.js";

const REFUSED = 3;

export function clientOn(directory, { prefix = [], ...options } = {}) {
  return async (work, ...args) => {
    const { code, stdout, stderr } = await run(
      [...prefix, await compile("bench/client.c"), work, directory, ...args],
      options,
    );
    if (code !== 0 && code !== REFUSED) throw new Error(`The client failed at ${work} on ${directory}: ${stderr}`);
    return code === 0 ? Number(stdout) : undefined;
  };
}

export function onTmpfs(t) {
  const directory = fs.mkdtempSync("/dev/shm/bench-");
  t.teardown(() => output(["rm", "-r", directory]));
  return directory;
}

async function onMmapfs(t, args, how = {}, env) {
  const { directory, user } = await mountFor(t, args, how);
  return clientOn(directory, { user, env });
}

/** One `run` for all of a subject's work, so that its server is as warm as a mount's. bench/server.js times the start. */
export function underRun(t, options = [], how = {}) {
  const shell = start([
    MMAPFS,
    "run",
    ...options,
    "--",
    "sh",
    "-c",
    "while read -r line; do $line || echo failed; done",
  ], how);
  const lines = createInterface({ input: shell.stdout })[Symbol.asyncIterator]();
  t.teardown(() => {
    shell.stdin.end();
    return shell.ended;
  });
  return async (work, ...args) => {
    shell.stdin.write(`${[await compile("bench/client.c"), work, "/dev/shm", ...args].join(" ")}\n`);
    const seconds = Number((await lines.next()).value);
    if (Number.isNaN(seconds)) throw new Error(`The client failed at ${work} under run: ${shell.output.stderr}`);
    return seconds;
  };
}

const twice = (client) => async (...args) =>
  (await Promise.all([client(...args), client(...args)])).reduce((a, b) => (a + b) / 2);
const ONLY_READS = { ONLY_READS: "1" };

/** `base` is the tmpfs subject that a subject is compared with. */
export const SUBJECTS = {
  "tmpfs": { make: (t) => clientOn(onTmpfs(t)) },
  "mmapfs": { base: "tmpfs", make: (t) => onMmapfs(t, []) },
  "reserve=off": { base: "tmpfs", make: (t) => onMmapfs(t, ["-o", "reserve=off"]) },
  "run": { base: "tmpfs", make: (t) => underRun(t) },
  "no root": { base: "tmpfs", make: (t) => onMmapfs(t, [], MODES["no root"]) },
  "run, no root": { base: "tmpfs", make: (t) => underRun(t, [], { user: ALICE }) },
  "fuse-native": { base: "tmpfs", make: (t) => onMmapfs(t, [], MODES["fuse-native"]) },
  "bindfs": {
    base: "tmpfs",
    async make(t) {
      const directory = scratch();
      await output(["bindfs", onTmpfs(t), directory]);
      t.teardown(() => output(["umount", directory]));
      return clientOn(directory);
    },
  },
  "freeze=first-map": { base: "tmpfs", make: (t) => onMmapfs(t, ["-o", "freeze=first-map"]) },
  "tmpfs, huge pages": {
    async make(t) {
      const directory = scratch();
      await output(["mount", "-t", "tmpfs", "-o", "huge=within_size", "huge", directory]);
      t.teardown(() => output(["umount", directory]));
      return clientOn(directory);
    },
  },
  "huge pages": { base: "tmpfs, huge pages", make: (t) => onMmapfs(t, ["-o", "huge=within_size"]) },
  "tmpfs, loads": { make: (t) => clientOn(onTmpfs(t), { env: ONLY_READS }) },
  "qshrmemctl=0": { base: "tmpfs, loads", make: (t) => onMmapfs(t, ["-o", "qshrmemctl=0"], {}, ONLY_READS) },
  "tmpfs, two clients": { make: (t) => twice(clientOn(onTmpfs(t))) },
  "two clients": { base: "tmpfs, two clients", make: async (t) => twice(await onMmapfs(t, [])) },
};

export async function makeAll(t, names) {
  const clients = {};
  for (const name of names) clients[name] = await SUBJECTS[name].make(t);
  return clients;
}
