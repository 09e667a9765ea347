/** The cost of deciding a call in the model. */
import { Vm } from "../dist/mod.js";
import { seeded } from "../tests/support/random.js";
import { clientOn } from "./subjects.js";
import { interleave, printTable, target, time, timeEach } from "./support.js";

const PAGE = 4096;
const BASE = 2 ** 32;

/** Gives a function that times an mmap/munmap pair among `count` regions: in a random gap, or where the system likes. */
function pairsAmong(count, inGaps) {
  const vm = new Vm({ limits: { maxRegions: 2 ** 20 } });
  const { PROT_READ, MAP_PRIVATE, MAP_ANON } = vm.constants;
  const process = vm.spawn();
  const map = (addr) => process.mmap({ addr, length: PAGE, prot: PROT_READ, flags: MAP_PRIVATE | MAP_ANON });
  for (let index = 0; index < count; index++) map(BASE + 2 * index * PAGE);
  const { below } = seeded(count);
  return () => timeEach(100_000, () => process.munmap(map(inGaps ? BASE + (2 * below(count) + 1) * PAGE : 0), PAGE));
}

export async function benchModel() {
  const medians = await interleave({
    "the kernel": () => clientOn("/dev/shm")("map-anonymous"),
    "the model": pairsAmong(30, false),
    "the model, in a random gap of 10,000 regions": pairsAmong(10_000, true),
    "the model, in a random gap of 100,000 regions": pairsAmong(100_000, true),
  });
  const [kernel, model, fewer, more] = Object.values(medians);
  printTable(
    "An anonymous mmap/munmap pair",
    ["by", "time"],
    Object.entries(medians).map(([name, seconds]) => [name, time(seconds)]),
  );
  target("the model's pair, to the kernel's", model / kernel, 1);
  target("the model among 100,000 regions, to 10,000", more / fewer, 2);

  const vm = new Vm();
  const before = process.memoryUsage().heapUsed;
  vm.create("/sparse", { size: 2 ** 40 });
  const user = vm.spawn();
  user.store(user.mmap({ length: 2 ** 40, prot: "write", flags: "shared", fd: user.open("/sparse") }) + 2n ** 39n, "x");
  target("MiB of heap for a mapped 1 TiB object", Math.max(0, process.memoryUsage().heapUsed - before) / 2 ** 20, 1);
}
