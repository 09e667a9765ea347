/** What the control files say. None tells a user more of others than /dev/shm and /proc would. */
import { attempt } from "../../sys/base/errno.ts";
import { fstat } from "../../sys/files/stat.ts";
import { processId } from "../../sys/process/identity.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { BLOCK_SIZE, S } from "../../sys/runtime/constants.ts";
import type { Pool } from "../../vm/pools/pools.ts";
import { intersect, pagesIn, positionOf } from "../../vm/ranges/spans.ts";
import { REQUEST_KINDS } from "../state/counters.ts";
import type { Caller } from "../state/requests.ts";
import type { Steps } from "../state/waiting.ts";
import type { Subsystems } from "../subsystems.ts";
import { weaknesses } from "./weaknesses.ts";

/** How mappings are served: as the backing memory, or through the page cache. Only release 0.2.0 says `direct`. */
export type MountMode = "passthrough" | "page-cache" | "direct";

/** The content of `.mmapfs/stats`. Sizes are in bytes. */
export interface MountStats {
  /** The process that answers requests. */
  readonly pid: number;
  /** The process that replaces it if it dies. */
  readonly supervisor: number;
  /** How mappings are served. */
  readonly mode: MountMode;
  /** `native` or `fuse-native`. */
  readonly driver: string;
  /** The device numbers under which /proc shows mappings of the mount's files. */
  readonly devices: number[];
  /** The capacity, or 0 if there is no limit. */
  readonly size: number;
  /** What counts against it. */
  readonly used: number;
  /** The files in use, the root included. */
  readonly inodes: number;
  /** Open files, and holds on pool pages. */
  readonly openFiles: number;
  /** Each way in which the mount holds a rule less firmly than its options say. */
  readonly weaker: readonly string[];
  /** Requests by kind, and `requests`, `errors`, `refusals`, `faults`, `starts` and `reaped`. */
  readonly counters: Readonly<Record<string, number>>;
}

/** An entry of `.mmapfs/quotas`. Sizes are in bytes. */
export interface Quota {
  /** Of a top-level directory. */
  readonly name: string;
  readonly size: number;
  readonly used: number;
}

export interface PoolRun {
  readonly offset: number;
  readonly length: number;
}

/** The content of a pool's `info`. Sizes are in bytes. */
export interface PoolInfo {
  readonly name: string;
  readonly ports: readonly string[];
  /** Where it starts in the space that pools lie in. */
  readonly address: number;
  readonly size: number;
  readonly free: number;
  readonly largestFreeRun: number;
  readonly freeRuns: PoolRun[];
  /** Who made the mapping is shown only to that user and to the mount's owner. */
  readonly allocations: (PoolRun & { allocated: boolean; uid?: number; pid?: number })[];
}

export function stats(subsystems: Subsystems): MountStats {
  const { volume, space, counters } = subsystems;
  const usage = space.usage();
  return {
    pid: processId(),
    supervisor: volume.config.supervisor,
    mode: volume.kernel.noPassthrough === undefined ? "passthrough" : "page-cache",
    driver: volume.options.driver,
    devices: [volume.kernel.device(), fstat(volume.tree.root.fd).dev],
    size: volume.options.size,
    used: space.usedBytes,
    inodes: usage.inodes - usage.freeInodes,
    openFiles: volume.handles.size,
    weaker: weaknesses(subsystems),
    counters: { ...counters.read(), refusals: volume.events.refusals },
  };
}

export function quotas(subsystems: Subsystems, caller: Caller): Quota[] {
  const { tenants } = subsystems.volume;
  subsystems.space.usage();
  return tenants.all().filter((node) => subsystems.isListable(node, caller)).map((node) => ({
    name: node.links[0]!.name,
    size: node.quota,
    used: subsystems.space.pagesOf(node) * pageSize(),
  })).sort((a, b) => a.name < b.name ? -1 : 1);
}

export function* poolInfo(subsystems: Subsystems, pool: Pool, caller: Caller): Steps<PoolInfo> {
  const page = pageSize();
  const runOf = ({ start, end }: { start: number; end: number }) => ({
    offset: positionOf(pool.spans, start) * page,
    length: (end - start) * page,
  });
  subsystems.volume.lifetimes.tidy();
  const { free, largestRun, runs } = subsystems.holds.allocator.vacancy(pool);
  const allocations: PoolInfo["allocations"] = [];
  for (const [{ uid, pid, tflag }, spans] of subsystems.holds.all()) {
    const maker = uid === caller.uid || subsystems.isPrivileged(caller) ? { uid, pid } : {};
    for (const span of intersect(spans, pool.spans)) {
      allocations.push({ ...runOf(span), allocated: tflag !== 0, ...maker });
    }
    yield;
  }
  return {
    name: pool.name,
    ports: subsystems.volume.options.pools.find(({ name }) => name === pool.name)!.ports,
    address: pool.spans[0]!.start * page,
    size: pagesIn(pool.spans) * page,
    free: free * page,
    largestFreeRun: largestRun * page,
    freeRuns: runs.map(runOf),
    allocations: allocations.sort((a, b) => a.offset - b.offset),
  };
}

/** The inode numbers of the objects that are known to be frozen. */
export function* frozen(subsystems: Subsystems, caller: Caller): Steps<number[]> {
  const inodes: number[] = [];
  if (subsystems.volume.options.freeze === "off") return inodes;
  for (const node of subsystems.volume.tree.each()) {
    const isFrozen = () => subsystems.watch.isKnownMapped(node) && subsystems.isListable(node, caller);
    if (node.mark !== "unmapped" && !subsystems.volume.exemptions.has(node) && attempt(isFrozen)) inodes.push(node.ino);
    yield;
  }
  return inodes;
}

/** The names of the objects that a change to qshrmemctl=0 has not reached. */
export function* unbound(subsystems: Subsystems, caller: Caller): Steps<string[]> {
  const { volume, openFiles } = subsystems;
  const names: string[] = [];
  for (const node of volume.tree.each()) {
    if (openFiles.isUnbound(node) && attempt(() => subsystems.isListable(node, caller))) {
      names.push(volume.nameOf(node));
    }
    yield;
  }
  return names;
}

/** An entry of `.mmapfs/unlinked`: an object that has no name, and that some process still holds. */
export interface UnlinkedObject {
  readonly ino: number;
  readonly size: number;
  readonly resident: number;
  readonly uid: number;
  readonly gid: number;
  readonly mode: number;
}

/** Root and the user who mounted see all of them, and anyone else their own. */
export function* unlinked(subsystems: Subsystems, caller: Caller): Steps<UnlinkedObject[]> {
  const { volume, attributes } = subsystems;
  const objects: UnlinkedObject[] = [];
  volume.lifetimes.tidy();
  for (const node of volume.lifetimes.trash.children!.values()) {
    const stat = node.type === S.IFREG ? attempt(() => attributes.shownStat(node)) : undefined;
    if (stat && (stat.uid === caller.uid || subsystems.isPrivileged(caller))) {
      const { ino, size, uid, gid, mode, blocks } = stat;
      objects.push({ ino, size, resident: blocks * BLOCK_SIZE, uid, gid, mode });
    }
    yield;
  }
  return objects;
}

/** A label's value must be UTF-8, with three characters escaped. */
const asLabel = (name: string) => name.replace(/\p{Cs}/gu, "\ufffd").replace(/["\\]/g, "\\$&").replaceAll("\n", "\\n");

/** In Prometheus's text format. */
export function metrics(subsystems: Subsystems, caller: Caller): string {
  const counters = { ...subsystems.counters.read(), refusals: subsystems.volume.events.refusals };
  const { size, used, inodes, openFiles, mode } = stats(subsystems);
  const family = (name: string, help: string, samples: [labels: string, value: number][]) => {
    const head = `# HELP mmapfs_${name} ${help}\n# TYPE mmapfs_${name} ${
      name.endsWith("_total") ? "counter" : "gauge"
    }\n`;
    return samples.length === 0
      ? ""
      : head + samples.map(([labels, value]) => `mmapfs_${name}${labels} ${value}\n`).join("");
  };
  const byPool = (pages: (pool: Pool) => number) =>
    subsystems.pools.pools.all.map((pool): [string, number] => [`{pool="${pool.name}"}`, pages(pool) * pageSize()]);
  const bounded = quotas(subsystems, caller);
  const byQuota = (key: "size" | "used") =>
    bounded.map((quota): [string, number] => [`{directory="${asLabel(quota.name)}"}`, quota[key]]);
  const vacancy = (pool: Pool) => subsystems.holds.allocator.vacancy(pool);
  return [
    family("info", "The mount's mode and profile.", [[
      `{mode="${mode}",profile="${subsystems.volume.profile.name}"}`,
      1,
    ]]),
    family(
      "requests_total",
      "Requests from the kernel.",
      REQUEST_KINDS.map((kind) => [`{op="${kind}"}`, counters[kind]]),
    ),
    family("errors_total", "Requests answered with an errno.", [["", counters.errors]]),
    family("refusals_total", "Calls that a rule refused.", [["", counters.refusals]]),
    family("faults_total", "Requests that failed through a bug in the server.", [["", counters.faults]]),
    family("restarts_total", "Times that the server was started again.", [["", counters.starts - 1]]),
    family("reaped_total", "Orphans removed.", [["", counters.reaped]]),
    family("size_bytes", "Capacity.", [["", size]]),
    family("used_bytes", "Capacity in use.", [["", used]]),
    family("inodes", "Files in use.", [["", inodes]]),
    family("open_files", "Open files, and holds on pool pages.", [["", openFiles]]),
    family("quota_size_bytes", "A directory's quota.", byQuota("size")),
    family("quota_used_bytes", "What counts against it.", byQuota("used")),
    family("pool_size_bytes", "A pool's size.", byPool((pool) => pagesIn(pool.spans))),
    family("pool_free_bytes", "A pool's free memory.", byPool((pool) => vacancy(pool).free)),
    family("pool_largest_free_bytes", "A pool's longest free run.", byPool((pool) => vacancy(pool).largestRun)),
  ].join("");
}
