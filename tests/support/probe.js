/** Drives programs/probe.c: a real process that makes one call a line. */
import { createInterface } from "node:readline";
import { compile, MMAPFS, start } from "./processes.js";

export const PAGE = 4096;
export const MiB = 2 ** 20;
export const O = {
  RDONLY: 0,
  WRONLY: 1,
  RDWR: 2,
  CREAT: 0o100,
  EXCL: 0o200,
  TRUNC: 0o1000,
  APPEND: 0o2000,
  NOATIME: 0o1000000,
  CLOEXEC: 0o2000000,
};
export const [NONE, READ, RW] = [0, 1, 3];
export const [SHARED, PRIVATE, FIXED, ANON] = [1, 2, 0x10, 0x20];
export const [ALLOCATE, CONTIG, ALLOCATABLE] = [1, 2, 4];

/**
 * Each of the probe's commands is a method, which resolves to a number, a list of numbers, or the name of an errno or
 * signal. `kind` is that of `compile`. With `run`, it is started by `mmapfs run` with those options.
 */
export async function probeFor(t, { kind = "plain", run, root, prefix = [], ...options } = {}) {
  const program = await compile("tests/programs/probe.c", kind);
  const command = [...(run ? [MMAPFS, "run", ...run, "--"] : []), ...prefix, program];
  const child = start(command, { ...options, env: { MMAPFS_ROOT: root, ...options.env } });
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  const end = () => {
    child.stdin.end();
    return child.ended;
  };
  t.teardown(end);
  const call = async (...words) => {
    child.stdin.write(`${words.join(" ")}\n`);
    const { value, done } = await lines.next();
    if (done) throw new Error(`The probe ended at ${words.join(" ")}: ${JSON.stringify(await child.ended)}`);
    const values = value.split(" ").map((word) => /^-?\d+$/.test(word) ? Number(word) : word);
    return values.length === 1 ? values[0] : values;
  };
  const helpers = {
    child,
    end,
    then: undefined,
    /** Creates an object with a size, and gives its descriptor. */
    async make(path, size) {
      const fd = await call("open", path, O.RDWR | O.CREAT);
      const result = await call("ftruncate", fd, size);
      if (result !== 0) throw new Error(`Cannot make ${path}: ${fd}, ${result}`);
      return fd;
    },
    map: (fd, length, prot = RW, flags = SHARED, offset = 0) => call("mmap", 0, length, prot, flags, fd, offset),
  };
  return new Proxy(helpers, { get: (_, name) => name in helpers ? helpers[name] : (...args) => call(name, ...args) });
}

/** "ok" for any number, or else the errno. */
export const verdict = (result) => typeof result === "string" ? result : "ok";
