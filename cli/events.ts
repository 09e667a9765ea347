import { ControlClient } from "../fs/control/control_client.ts";
import type { MountEvent } from "../fs/state/events.ts";
import { EVENT_RING } from "../shm/store/session_layout.ts";
import { attempt } from "../sys/base/errno.ts";
import { printError, sleep } from "../sys/files/io.ts";
import { Arguments } from "./support/arguments.ts";
import { namedOrOnlyMount } from "./support/only_mount.ts";
import { escapeControls, paint, print, toJson } from "./support/output.ts";

export const help = `Usage: mmapfs events [DIR] [--json] [--once]

Prints the latest refusals, and then each new one, until the mount ends. You see your own; its owner sees all.
Without DIR it takes the only mount.

  --json               one object a line: {sequence, time, pid, command, uid, object, call, errno, rule, manual, reason}
  --once               stop after the latest`;

const POLL_MILLISECONDS = 100;

function describe({ time, command, pid, object, call, errno, rule, reason }: MountEvent): string {
  const clock = new Date(time).toTimeString().slice(0, 8);
  const what = escapeControls(`${command}[${pid}] ${object}: ${call}`);
  return `${paint("dim", clock)} ${what}: ${errno ? `${paint("red", errno)}, ` : ""}${escapeControls(reason)} (${
    paint("yellow", rule)
  })`;
}

export function run(given: string[]): number {
  const args = new Arguments("events", given, { switches: ["--json", "--once"] });
  const control = new ControlClient(namedOrOnlyMount(args));
  let [seen, latest]: [number, number | undefined] = [0, control.lastEvent()];
  for (let first = true; latest !== undefined; first = false) {
    if (latest > seen) {
      const events = (attempt(() => control.events()) ?? []).filter(({ sequence }) => sequence > seen);
      const missed = latest - seen - EVENT_RING.events;
      if (missed > 0 && !first) printError(`mmapfs: ${missed} events came too fast to be shown`);
      if (events.length > 0) {
        print(events.map((event) => args.has("--json") ? toJson(event) : describe(event)).join("\n"));
      }
      seen = Math.max(latest, events.at(-1)?.sequence ?? 0);
    }
    if (args.has("--once")) break;
    sleep(POLL_MILLISECONDS);
    latest = attempt(() => control.lastEvent(), "ENOENT", "ENOTCONN", "ECONNABORTED");
  }
  return 0;
}
