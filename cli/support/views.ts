/** The tables that `ls` and `top` share. */
import type { MountStats, PoolInfo, Quota } from "../../fs/control/documents.ts";
import { formatSize } from "../../shm/protocol/units.ts";
import { attempt } from "../../sys/base/errno.ts";
import { readText } from "../../sys/files/io.ts";
import { terminalSize } from "../../sys/files/terminal.ts";
import type { Mapper, ObjectEntry } from "./inventory.ts";
import { escapeControls, paint, shortened, table } from "./output.ts";

const BAR_CELLS = 32;
const SHOWN_MAPPERS = 4;
const DEFAULT_COLUMNS = 80;
const LEAST_NAME_WIDTH = 22;
/** What the other columns usually take, with the start of the last. */
const WIDTH_BESIDE_NAME = 56;

const percent = (part: number, whole: number) => `${whole === 0 ? 0 : Math.round(100 * part / whole)}%`;

function userNames(): Map<number, string> {
  const rows = (attempt(() => readText("/etc/passwd")) ?? "").split("\n").map((line) => line.split(":"));
  return new Map(rows.reverse().map(([name, , uid]) => [Number(uid), name!]));
}

function describeHolders({ mappers, openers = [] }: ObjectEntry): string {
  const access = ({ permissions, shared }: Mapper) =>
    `${permissions.slice(0, 3).replaceAll("-", "") || "none"} ${shared ? "shared" : "private"}`;
  const all = [
    ...new Set(mappers.map((mapper) => `${mapper.command}[${mapper.pid}] ${access(mapper)}`)),
    ...openers.filter(({ pid }) => !mappers.some((mapper) => mapper.pid === pid)).map(({ command, pid }) =>
      `${command}[${pid}] open`
    ),
  ];
  const more = all.length > SHOWN_MAPPERS ? [`and ${all.length - SHOWN_MAPPERS} more`] : [];
  return [...all.slice(0, SHOWN_MAPPERS), ...more].join(", ") || "-";
}

export function objectTable(objects: readonly ObjectEntry[]): string[] {
  if (objects.length === 0) return [paint("dim", "no objects")];
  const users = userNames();
  const headings = ["NAME", ">SIZE", ">RESIDENT", "OWNER", "MODE", "FROZEN", "MAPPED BY"];
  const columns = terminalSize(1)?.columns ?? DEFAULT_COLUMNS;
  const nameWidth = Math.max(LEAST_NAME_WIDTH, columns - WIDTH_BESIDE_NAME);
  return table(
    headings,
    objects.map((object) => {
      const { name, size, resident, uid, mode, frozen, unlinked } = object;
      const mark = unlinked ? " (deleted)" : "";
      return [
        shortened(name, nameWidth - mark.length) + mark,
        formatSize(size),
        formatSize(resident),
        users.get(uid) ?? String(uid),
        mode,
        frozen ? ["cyan", "yes"] : "no",
        describeHolders(object),
      ];
    }),
  );
}

/** A map of the pool from its start to its end: full, partly used and free stretches. */
function bar({ size, freeRuns }: PoolInfo): string {
  const width = size / BAR_CELLS;
  const cells = Array.from({ length: BAR_CELLS }, (_, cell) => {
    const overlap = (start: number, end: number) =>
      Math.max(0, Math.min(end, (cell + 1) * width) - Math.max(start, cell * width));
    const free = freeRuns.reduce((sum, { offset, length }) => sum + overlap(offset, offset + length), 0);
    return free === 0 ? "█" : free < width ? "▒" : "·";
  });
  return `[${cells.join("")}]`;
}

/** Fragmentation is the share of free memory that lies outside the longest free run. */
export function poolTable(pools: readonly PoolInfo[]): string[] {
  if (pools.length === 0) return [];
  const rows = pools.map((pool) => {
    const { name, ports, size, free, largestFreeRun } = pool;
    const title = ports.length > 0 ? `${name} (${ports.join(", ")})` : name;
    return [
      title,
      formatSize(size),
      percent(size - free, size),
      formatSize(largestFreeRun),
      percent(free - largestFreeRun, free),
      ["green", bar(pool)] as const,
    ];
  });
  return ["", ...table(["POOL", ">SIZE", ">USED", ">LARGEST", ">FRAG", "MAP"], rows)];
}

export function quotaTable(quotas: readonly Quota[]): string[] {
  const rows = quotas.map((
    { name, size, used },
  ) => [`${shortened(name, DEFAULT_COLUMNS / 2)}/`, formatSize(size), formatSize(used), percent(used, size)]);
  return rows.length === 0 ? [] : ["", ...table(["DIRECTORY", ">QUOTA", ">USED", ">SHARE"], rows)];
}

export function summary(directory: string, { used, size, mode }: MountStats, objects: number): string {
  return `${escapeControls(directory)}: ${objects} object${objects === 1 ? "" : "s"}, ${formatSize(used)}${
    size ? ` of ${formatSize(size)}` : ""
  } used, ${mode} mode`;
}
