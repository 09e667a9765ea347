/** What a block of typed memory costs a C program. */
import { MODES, mountFor } from "../tests/support/mounts.js";
import { compile, output } from "../tests/support/processes.js";
import { digits, interleave, printTable, target, time, withTeardown } from "./support.js";

const POOLS = ["--pool", "ram=128M", "--pool", "ram/video=8M", "--pool", "ram/dma=8M"];

async function measure(t, how) {
  const { directory, user } = await mountFor(t, POOLS, how);
  const program = await compile("bench/pool_client.c", "typed");
  const client = (...args) => async () =>
    Number(await output([program, ...args], { user, env: { MMAPFS_ROOT: directory } }));
  return await interleave({
    trip: client("round-trip", `${directory}/.mmapfs`),
    plain: client("plain", `${directory}/.mmapfs/pools/ram/mem`),
    few: client("pair", "ram", 1000),
    many: client("pair", "ram", 10_000),
    nested: client("pair", "ram/dma", 1000),
    burst: client("burst", "ram"),
  });
}

export async function benchPools() {
  const modes = [];
  for (const mode of ["passthrough", "no root"]) modes.push(await withTeardown((t) => measure(t, MODES[mode])));
  const trips = (medians, key) => (medians[key] - medians.plain) / medians.trip;
  const row = (
    work,
    key,
  ) => [work, ...modes.map((medians) => `${time(medians[key])} (${digits(trips(medians, key))})`)];
  printTable("Allocating and freeing one page (round trips beyond the plain calls)", ["work", "mmapfs", "no root"], [
    ["a bare round trip", ...modes.map(({ trip }) => time(trip))],
    ["a plain mmap and munmap", ...modes.map(({ plain }) => time(plain))],
    row("a block, among 1,000 live ones", "few"),
    row("among 10,000", "many"),
    row("among 1,000, in a nested pool", "nested"),
    row("each of a program's first 1,000 live blocks", "burst"),
  ]);
  const [root] = modes;
  target("a pool block, in round trips", trips(root, "few"), 3);
  target("the same in a nested pool", trips(root, "nested"), 3);
  target("a pool block among 10,000, to 1,000", root.many / root.few, 1.5);
}
