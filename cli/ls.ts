import { ControlClient } from "../fs/control/control_client.ts";
import { Arguments } from "./support/arguments.ts";
import { listObjects } from "./support/inventory.ts";
import { paint, print, toJson } from "./support/output.ts";
import { objectTable, poolTable, summary } from "./support/views.ts";

export const help = `Usage: mmapfs ls DIR [--json] [--pools]

Lists a mount's objects, the processes that map them, and its pools.

  --json               [{name, size, resident, uid, gid, mode, frozen, mappers: [{pid, command, permissions, ...}]}]
  --pools              the pools alone; with --json, each one's info`;

export function run(given: string[]): number {
  const args = new Arguments("ls", given, { switches: ["--json", "--pools"] });
  const control = new ControlClient(args.limit(1).directory());
  const stats = control.stats();
  if (args.has("--pools")) {
    print(args.has("--json") ? toJson(control.pools()) : poolTable(control.pools()).slice(1).join("\n") || "no pools");
    return 0;
  }
  const objects = listObjects(control, stats);
  if (args.has("--json")) print(toJson(objects));
  else {print(
      [
        ...objectTable(objects),
        ...poolTable(control.pools()),
        "",
        paint("dim", summary(control.directory, stats, objects.length)),
      ].join("\n"),
    );}
  return 0;
}
