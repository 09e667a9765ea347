/** Seeded random calls, after each of which the invariants are worked out afresh. */
import assert from "node:assert/strict";
import { Vm } from "../../dist/mod.js";
import { Pools } from "../../dist/vm/pools/pools.js";
import { Range, RangeTree } from "../../dist/vm/ranges/range_tree.js";
import { test } from "../support/harness.js";
import { PAGE, SPOT, SYSTEMS } from "../support/model.js";
import { outcome } from "../support/processes.js";
import { seeded } from "../support/random.js";

const POOL_PAGES = 48;
const MEMORY = 300 * PAGE;

function heldPages(processes) {
  const pages = new Set();
  for (const { name, start, end, offset } of processes.flatMap((process) => process.regions())) {
    if (!name?.startsWith("/ram")) continue;
    for (let at = offset; at < offset + end - start; at += 4096n) pages.add(at);
  }
  return pages;
}

function walk(system, seed) {
  const { below, pick, chance } = seeded(seed);
  const vm = new Vm({
    profile: system,
    memory: MEMORY,
    pools: [{ name: "ram", size: POOL_PAGES * PAGE }, { name: "ram/dma", size: 8 * PAGE }],
  });
  vm.create("/a", { size: 4 * PAGE, kind: system === "riscos" ? "device" : undefined });
  const observer = vm.spawn();
  const free = observer.openTyped("ram", { tflag: "allocate" });
  const processes = [vm.spawn()];
  const address = () => SPOT + BigInt(below(64) * PAGE);
  const length = () => chance(0.4) ? 4 * PAGE : (1 + below(8)) * PAGE;
  let mapped = 0;

  function map(process, wanted = length(), tflag = pick([null, null, 0, 1, 2])) {
    const fd = tflag === null ? process.open("/a") : process.openTyped(pick(["/ram", "/ram/dma"]), { tflag });
    const before = heldPages(processes);
    const flags = tflag === null
      ? pick(["shared", "private", "shared|fixed", "private|anon", "shared|anon"])
      : "shared";
    try {
      const addr = address();
      const start = process.mmap({
        addr,
        length: wanted,
        prot: "read|write",
        flags,
        fd: flags.includes("anon") ? -1 : fd,
        offset: chance(0.3) * PAGE,
      }) || addr;
      mapped++;
      for (let at = 0; tflag && at < wanted; at += PAGE) {
        assert(!before.has(process.memoryOffset(start + BigInt(at), 1).physical), "a page is never allocated twice");
        assert.equal(process.load(start + BigInt(at), 1)[0], 0, "an allocation is zeroed");
      }
    } finally {
      if (system !== "riscos" || chance(0.3)) process.close(fd);
    }
  }

  const calls = [
    map,
    map,
    map,
    map,
    (process) => map(process, 4 * PAGE, null),
    (process) => process.munmap(address(), length()),
    (process) => process.munmap(address(), length()),
    (process) => process.mprotect(address(), length(), pick(["read", "read|write"])),
    (process) => process.store(address(), "x"),
    (process) => process.store(address(), "x"),
    (process) => processes.length < 4 && processes.push(process.fork()),
    (process) => chance(0.2) && process.exec(),
    (process) => {
      if (!chance(0.4)) return;
      process.exit();
      processes.splice(processes.indexOf(process), 1);
      if (processes.length === 0) processes.push(vm.spawn());
    },
  ];
  for (let step = 0; step < 500; step++) {
    assert.notEqual(outcome(() => pick(calls)(pick(processes))), "ERR_ASSERTION", `seed ${seed}, step ${step}`);
    const all = processes.map((process) => process.regions());
    for (const regions of all) {
      regions.forEach(({ start, end }, i) =>
        assert(start < end && start >= (regions[i - 1]?.end ?? 0n), "regions never overlap")
      );
    }
    assert.equal(
      Number(observer.typedLength(free)) / PAGE + heldPages(processes).size,
      POOL_PAGES,
      "pool pages are conserved",
    );
    assert.equal(vm.stat("/a").mappings, all.flat().filter(({ name }) => name === "/a").length, "mappings are counted");
    assert(vm.freeMemory >= 0, "memory is never overdrawn");
  }
  for (const process of processes) process.exit();
  assert.deepEqual(
    [vm.freeMemory, observer.typedLength(free)],
    [MEMORY, BigInt(POOL_PAGES * PAGE)],
    "everything comes back",
  );
  return mapped;
}

for (const system of SYSTEMS) {
  test(`under ${system}, regions never overlap, and pool pages and memory are conserved`, (t) => {
    for (let seed = 1; seed <= 6; seed++) t.ok(walk(system, seed) > 3, `seed ${seed} made mappings`);
  });
}

test("the range tree finds the same gaps as a bitmap, and stays balanced", (t) => {
  const { below, chance } = seeded(7);
  const [tree, used] = [new RangeTree(), new Array(600).fill(false)];
  for (let step = 0; step < 5000; step++) {
    const [low, high, pages, fromTop] = [below(300), 300 + below(300), 1 + below(6), chance(0.5)];
    const fits = used.map((_, at) => at >= low && at + pages <= high && !used.slice(at, at + pages).includes(true));
    const expected = fromTop ? fits.lastIndexOf(true) : fits.indexOf(true);
    assert.equal(tree.findGap(low, high, pages, fromTop) ?? -1, expected);
    const victim = chance(0.48) && tree.from(below(600));
    if (victim) {
      tree.remove(victim);
      used.fill(false, victim.start, victim.end);
    } else if (expected >= 0) {
      tree.insert(new Range(expected, expected + pages));
      used.fill(true, expected, expected + pages);
    }
  }
  const sorted = new RangeTree();
  for (let page = 0; page < 2 ** 14; page++) sorted.insert(new Range(page, page + 1));
  t.ok(sorted.within(0, Infinity).every(({ height }) => height <= 16));
});

test("pool names match exactly, then by their tail, and combine from left to right", (t) => {
  const sizes = { "memory": 16, "memory/ram": 8, "memory/ram/sysram": 2, "memory/io": 4, "sysram": 1 };
  const pools = new Pools(Object.entries(sizes).map(([name, pages]) => ({ name, size: pages * PAGE })), PAGE);
  const spans = (name) => pools.resolve(name)?.spans.map(({ start, end }) => `${start}-${end}`).join(" ");
  t.same(["/sysram", "ram/sysram", "/ram", "am", "/memory/"].map(spans), ["16-17", "0-2", "0-8", undefined, undefined]);
  t.same(["memory&io", "ram/sysram|io", "io|ram", "ram|io&ram/sysram", "ram&io", "ram&"].map(spans), [
    "8-12",
    "0-2 8-12",
    "0-12",
    "0-2",
    undefined,
    undefined,
  ]);
});
