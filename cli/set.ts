import { ControlClient } from "../fs/control/control_client.ts";
import { mountAt } from "../fs/drivers/mount_table.ts";
import { controlRootOf, resolveMountPoint } from "../fs/mounting/mount_point.ts";
import { splitOptionList } from "../fs/options/option_text.ts";
import { normalKey } from "../fs/options/options.ts";
import { capacity } from "../fs/options/values.ts";
import { INODE_BYTES } from "../fs/state/tenants.ts";
import { askRun, runServing } from "../shm/client/run_socket.ts";
import { OP } from "../shm/protocol/messages.ts";
import { explained, SystemError } from "../sys/base/errno.ts";
import { open, withFd } from "../sys/files/io.ts";
import { fstatfs } from "../sys/files/stat.ts";
import { O } from "../sys/runtime/constants.ts";
import { Arguments } from "./support/arguments.ts";
import { changeLiveOptions } from "./support/live_change.ts";
import { escapeControls, print } from "./support/output.ts";

export const help = `Usage: mmapfs set DIR KEY=VALUE...
       mmapfs set [--if-unset] DIR/NAME size=SIZE

Changes live options: size, qshrmemctl, orphans and grace. Earlier mappings keep their rights. After qshrmemctl=0 it
names the objects that are already open, on which only a client library can enforce that. Inside a run without FUSE,
DIR is /dev/shm, and only qshrmemctl is live.

The second form gives one top-level directory a quota. size=none lifts it.

  --if-unset           leave a quota that the directory has already`;

export function run(given: string[]): number {
  const args = new Arguments("set", given, { switches: ["--if-unset"] });
  const [directory, settings] = [args.directory(), args.operands.slice(1).flatMap(splitOptionList)];
  if (settings.length === 0) throw args.mistake("set needs an option, such as qshrmemctl=0");
  const refuseSwitch = () => {
    if (args.has("--if-unset")) throw args.mistake("--if-unset is for the quota of a top-level directory");
  };
  const run = runServing(directory);
  if (run) {
    refuseSwitch();
    const text = settings.map((setting) => setting.join("=")).join("\n");
    explained(`change the options of ${directory}`, () => askRun(run, { op: OP.SET, text }));
    return 0;
  }
  const path = resolveMountPoint("change", directory);
  const root = mountAt(path) ? undefined : controlRootOf(path);
  if (root === undefined) {
    refuseSwitch();
    changeLiveOptions(directory, settings);
    return 0;
  }
  const name = path.slice(root.length + 1);
  if (!path.startsWith(`${root}/`) || name.includes("/")) {
    throw new SystemError(
      "EINVAL",
      `Cannot change ${directory}: only the mount, ${root}, and its top-level directories can be`,
    );
  }
  if (settings.some(([key]) => normalKey(key) !== "size")) throw args.mistake("a directory takes only size");
  const size = settings.at(-1)![1].trim();
  const [control, bytes] = [new ControlClient(root), explained(`use size=${size}`, () => capacity(size))];
  if (args.has("--if-unset") && control.quotas().some((quota) => quota.name === name)) return 0;
  // Its owner may rename it while the quota reaches its files.
  const files = withFd(explained(`set the quota of ${directory}`, () => open(path, O.PATH)), (fd) => {
    control.setQuota(name, bytes);
    return fstatfs(fd).files;
  });
  const usual = Math.floor(bytes / INODE_BYTES);
  if (files < usual) {
    print(escapeControls(
      `${directory} may have ${files} files, not the usual ${usual}: a quota gets at most half of what the others have left of nr_inodes.`,
    ));
  }
  return 0;
}
