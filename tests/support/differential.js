/** Sends one seeded sequence of calls to the `linux` profile and to the kernel. */
import * as fs from "node:fs";
import { Vm } from "../../dist/mod.js";
import { compile, outcome, output } from "./processes.js";
import { seeded } from "./random.js";

const PAGE = 4096;
/** Addresses that the probe does not use. */
const ARENA = 0x200000000000;
const ARENA_PAGES = 40;
/** The probe's first free descriptor. */
const FIRST_FD = 3;

const checksum = (bytes) => bytes.reduce((sum, byte) => (Math.imul(sum, 31) + byte) >>> 0, 0);

/** Each call is its line for the probe, and what it does to the model. */
function calls({ below, pick, chance }, directory, stack) {
  const process = () => stack.at(-1);
  const rarely = (usual, ...odd) => chance(0.06) ? pick(odd) : usual;
  const page = () => ARENA + below(ARENA_PAGES) * PAGE;
  const address = () => rarely(page(), page() + 1, 2 ** 47, 2 ** 47 - PAGE);
  const length = () => rarely((1 + below(5)) * PAGE - (chance(0.3) ? below(PAGE) : 0), 0, 2n ** 47n, 2n ** 62n);
  const size = () => below(7) * PAGE + (chance(0.5) ? below(PAGE) : 0);
  const fd = () => rarely(below(5), 40);
  const name = () => `${directory}/${pick("abc")}`;
  const prot = () => rarely(pick([3, 3, 3, 1, 1, 2, 0, 5, 7]), 0x13, 0xb);
  const inside = () => page() + (chance(0.3) ? PAGE - below(9) : chance(0.5) ? below(64) : below(PAGE));
  const open = (
    path = name(),
    mode = pick([2, 2, 2, 2, 0, 1]),
    create = chance(0.8),
    exclusive = chance(0.1),
    truncate = chance(0.05),
    append = chance(0.1),
    closeOnExec = chance(0.3),
  ) => [
    `open ${path} ${
      mode | create * 0o100 | exclusive * 0o200 | truncate * 0o1000 | append * 0o2000 | closeOnExec * 0o2000000
    }`,
    () =>
      FIRST_FD +
      process().open(path, { access: ["r", "w", "rw"][mode], create, exclusive, truncate, append, closeOnExec }),
  ];
  const mmap = (
    addr = address(),
    bytes = length(),
    protection = prot(),
    file = fd(),
    offset = rarely(below(3) * PAGE, 1, -PAGE, 2n ** 63n - 4096n),
  ) => {
    const type = rarely(pick([1, 1, 2]), 0, 3, 4) | pick([0, 0, 0, 0x20]) | rarely(0, 0x800, 0x1000, 0x4000, 0x20000);
    // The kernel chooses other addresses than the model, so a hint is used only where it is free.
    const isFree = addr % PAGE === 0 && addr < 2 ** 46 && bytes < 2 ** 20 &&
      !process().regions().some(({ start, end }) => start < addr + Number(bytes) && end > addr);
    const flags = type | pick([0x10, 0x10, 0x10, 0x100000, isFree ? 0 : 0x10]);
    return [
      `mmap ${addr} ${bytes} ${protection} ${flags} ${file + FIRST_FD} ${offset}`,
      () => process().mmap({ addr, length: bytes, prot: protection, flags, fd: file, offset }),
    ];
  };
  const munmap = (
    addr = address(),
    bytes = length(),
  ) => [`munmap ${addr} ${bytes}`, () => process().munmap(addr, bytes)];
  const mprotect = (
    addr = address(),
    bytes = length(),
    to = prot(),
  ) => [`mprotect ${addr} ${bytes} ${to}`, () => process().mprotect(addr, bytes, to)];
  const msync = (
    addr = address(),
    bytes = length(),
    flags = below(9),
  ) => [`msync ${addr} ${bytes} ${flags}`, () => process().msync(addr, bytes, flags)];
  const load = (
    addr = inside(),
    count = pick([1, 16, 64, PAGE]),
  ) => [`load ${addr} ${count}`, () => checksum(process().load(addr, count))];
  const store = (
    addr = inside(),
    value = 1 + below(255),
    count = pick([1, 16, 600]),
  ) => [`store ${addr} ${value} ${count}`, () => process().store(addr, new Uint8Array(count).fill(value))];
  const ftruncate = (
    file = fd(),
    to = rarely(size(), -1),
  ) => [`ftruncate ${file + FIRST_FD} ${to}`, () => process().ftruncate(file, to)];
  const pwrite = (file = fd(), at = size(), value = 1 + below(255), count = 1 + below(300)) => [
    `pwrite ${file + FIRST_FD} ${at} ${value} ${count}`,
    () => {
      process().write(file, new Uint8Array(count).fill(value), at);
      return count;
    },
  ];
  const pread = (file = fd(), at = size(), count = 2 * PAGE) => [`pread ${file + FIRST_FD} ${at} ${count}`, () => {
    const bytes = process().read(file, count, at);
    return `${bytes.length} ${checksum(bytes)}`;
  }];
  const close = (file = below(8)) => [`close ${file + FIRST_FD}`, () => process().close(file)];
  const dup = (file = fd()) => [`dup ${file + FIRST_FD}`, () => FIRST_FD + process().dup(file)];
  const unlink = (path = name()) => [`unlink ${path}`, () => process().unlink(path)];
  const life = () =>
    chance(0.1)
      ? ["exec", () => process().exec()]
      : stack.length > 2 || (stack.length > 1 && chance(0.5))
      ? ["exit", () => stack.pop().exit()]
      : ["fork", () => void stack.push(process().fork())];
  const weights = new Map([
    [mmap, 10],
    [load, 14],
    [store, 10],
    [munmap, 2],
    [mprotect, 3],
    [msync, 2],
    [ftruncate, 3],
    [pwrite, 2],
    [pread, 3],
    [open, 2],
    [close, 2],
    [dup, 1],
    [life, 1],
  ]);
  const all = [...weights].flatMap(([call, weight]) => Array(weight).fill(call));
  return () => chance(0.004) ? unlink() : pick(all)();
}

/** Gives the first disagreement, if any, and how often each kind of answer came up. */
export async function compareWithKernel(seed, count) {
  const directory = fs.mkdtempSync("/dev/shm/mmapfs-differential-");
  try {
    const next = calls(seeded(seed), directory, [new Vm().spawn()]);
    const steps = Array.from({ length: count }, () => {
      const [line, perform] = next();
      let result;
      const failure = outcome(() => result = String(perform() ?? 0));
      return { line, model: result ?? failure };
    });
    const input = steps.map(({ line }) => `${line}\n`).join("");
    const kernel = (await output([await compile("tests/programs/probe.c")], { input })).split("\n");
    const at = steps.findIndex(({ model }, index) => model !== kernel[index]);
    const answers = {};
    for (const { model } of steps) {
      answers[/^\D/.test(model) ? model : "ok"] = (answers[/^\D/.test(model) ? model : "ok"] ?? 0) + 1;
    }
    return { answers, disagreement: at < 0 ? undefined : { seed, step: at, ...steps[at], kernel: kernel[at] }, steps };
  } finally {
    fs.rmSync(directory, { recursive: true });
  }
}
