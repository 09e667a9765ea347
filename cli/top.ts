import { ControlClient } from "../fs/control/control_client.ts";
import type { MountStats } from "../fs/control/documents.ts";
import { parseDuration } from "../shm/protocol/units.ts";
import { decode } from "../sys/base/text.ts";
import { pause, readSome, waitReadable, writeAll } from "../sys/files/io.ts";
import { readKeys, terminalSize } from "../sys/files/terminal.ts";
import { onStopSignal } from "../sys/runtime/runtime.ts";
import { Arguments } from "./support/arguments.ts";
import { namedOrOnlyMount } from "./support/only_mount.ts";
import { listObjects } from "./support/inventory.ts";
import { paint, print, toJson } from "./support/output.ts";
import { objectTable, poolTable, quotaTable, summary } from "./support/views.ts";

export const help = `Usage: mmapfs top [DIR] [--interval 1s] [--json] [--once]

Shows a mount live, with the objects that hold the most memory first. q quits.
When the output is not a terminal, it prints one view and ends. Without DIR it takes the only mount.

  --interval TIME      between views
  --json               one line a view, until stopped: {stats, objects, pools, quotas}
  --once               only one view`;

const KEY_MILLISECONDS = 50;
/** Enter and leave the alternate screen, with the cursor hidden and long lines cut. */
const SCREEN = {
  enter: "\x1b[?1049h\x1b[?25l\x1b[?7l",
  leave: "\x1b[?7h\x1b[?25h\x1b[?1049l",
  home: "\x1b[H",
  clearLine: "\x1b[2K",
  clearRest: "\x1b[J",
};

class Viewer {
  readonly #control: ControlClient;
  #before: { stats: MountStats; time: number } | undefined;

  constructor(control: ControlClient) {
    this.#control = control;
  }

  read() {
    const stats = this.#control.stats();
    const objects = listObjects(this.#control, stats).sort((a, b) => b.resident - a.resident || b.size - a.size);
    return { stats, objects, pools: this.#control.pools(), quotas: this.#control.quotas() };
  }

  /** At most `rows` lines. */
  lines(rows: number): string[] {
    const { stats, objects, pools, quotas } = this.read();
    const [before, time] = [this.#before, performance.now()];
    const work = ({ counters }: MountStats) =>
      ["create", "open", "setattr", "read", "write", "unlink"].reduce((sum, kind) => sum + counters[kind]!, 0);
    const rate = before
      ? `${Math.round((work(stats) - work(before.stats)) * 1000 / (time - before.time))} calls/s, `
      : "";
    this.#before = { stats, time };
    const { refusals, starts = 1 } = stats.counters;
    const head = [
      paint("bold", summary(this.#control.directory, stats, objects.length)),
      `${rate}${stats.openFiles - 1} open, ${paint(refusals ? "yellow" : undefined, `${refusals} refused`)}, ${
        starts - 1
      } restarts`,
      ...quotaTable(quotas),
      ...poolTable(pools),
      "",
    ];
    const room = Math.max(0, rows - head.length - 2);
    const more = objects.length > room ? [paint("dim", `and ${objects.length - room} more`)] : [];
    return [...head, ...objectTable(objects.slice(0, room)), ...more].slice(0, rows);
  }
}

async function showLive(viewer: Viewer, interval: number): Promise<void> {
  let stopped = false;
  onStopSignal(() => stopped = true);
  const restoreKeys = readKeys(0);
  writeAll(1, SCREEN.enter);
  try {
    for (let due = 0; !stopped; await pause(KEY_MILLISECONDS)) {
      if (restoreKeys && waitReadable(0, 0) && /q/i.test(decode(readSome(0)))) return;
      if (performance.now() < due) continue;
      const lines = viewer.lines(terminalSize(1)?.rows ?? 0).map((line) => SCREEN.clearLine + line);
      writeAll(1, SCREEN.home + lines.join("\n") + SCREEN.clearRest);
      due = performance.now() + interval;
    }
  } finally {
    restoreKeys?.();
    writeAll(1, SCREEN.leave);
  }
}

export async function run(given: string[]): Promise<number> {
  const args = new Arguments("top", given, { switches: ["--json", "--once"], valued: ["--interval"] });
  const viewer = new Viewer(new ControlClient(namedOrOnlyMount(args)));
  const interval = parseDuration(args.value("--interval") ?? "1s");
  if (!interval) throw args.mistake("--interval needs a time above 0, like 500ms or 2s");
  if (args.has("--json")) {
    for (print(toJson(viewer.read())); !args.has("--once"); print(toJson(viewer.read()))) await pause(interval);
  } else if (args.has("--once") || !terminalSize(1)) print(viewer.lines(Infinity).join("\n"));
  else await showLive(viewer, interval);
  return 0;
}
