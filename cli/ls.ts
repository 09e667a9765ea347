import { ControlClient } from "../fs/control/control_client.ts";
import { Arguments } from "./support/arguments.ts";
import { namedOrOnlyMount } from "./support/only_mount.ts";
import { listObjects } from "./support/inventory.ts";
import { paint, print, toJson } from "./support/output.ts";
import { objectTable, poolTable, quotaTable, summary } from "./support/views.ts";

export const help = `Usage: mmapfs ls [DIR] [--json] [--pools | --quotas]

Lists a mount's objects, the processes that map them, its quotas and its pools. An unlinked object that is still
held is marked (deleted). Long names are shortened, except in JSON. Without DIR it takes the only mount.

  --json               [{name, size, resident, uid, gid, mode, frozen, mappers: [{pid, command, permissions, ...}]}]
  --pools              the pools alone; with --json, each one's info
  --quotas             the quotas alone; with --json, [{name, size, used}]`;

export function run(given: string[]): number {
  const args = new Arguments("ls", given, { switches: ["--json", "--pools", "--quotas"] });
  const control = new ControlClient(namedOrOnlyMount(args));
  const stats = control.stats();
  if (args.has("--pools")) {
    print(args.has("--json") ? toJson(control.pools()) : poolTable(control.pools()).slice(1).join("\n") || "no pools");
    return 0;
  }
  if (args.has("--quotas")) {
    print(
      args.has("--json") ? toJson(control.quotas()) : quotaTable(control.quotas()).slice(1).join("\n") || "no quotas",
    );
    return 0;
  }
  const objects = listObjects(control, stats);
  if (args.has("--json")) {
    print(toJson(objects));
    return 0;
  }
  const tables = [objectTable(objects), quotaTable(control.quotas()), poolTable(control.pools())].flat();
  print([...tables, "", paint("dim", summary(control.directory, stats, objects.length))].join("\n"));
  return 0;
}
