import { startDaemon } from "../fs/mounting/daemon.ts";
import { acquire } from "../fs/mounting/resources.ts";
import { startStoppable } from "../fs/mounting/supervisor.ts";
import { normalKey, resolveOptions } from "../fs/options/options.ts";
import { attempt } from "../sys/base/errno.ts";
import { Arguments } from "./support/arguments.ts";
import { changeLiveOptions } from "./support/live_change.ts";
import { MOUNT_SWITCHES, MOUNT_VALUED, OPTIONS_HELP, settingsFrom } from "./support/mount_flags.ts";
import { escapeControls, print } from "./support/output.ts";

export const help = `Usage: mmapfs mount DIR [OPTIONS] [--background]

Mounts mmapfs on DIR, and serves it until Ctrl-C, SIGTERM or \`mmapfs unmount DIR\`. SIGHUP reloads the server.

  --background         exit with 0 once the mount answers, and leave it running
  --quiet              leave out the start-up line
${OPTIONS_HELP}`;

/** What mount(8) copies from the kernel's list into a remount, where it may not be what the mount was given. */
const ECHOED = ["allow_other", "relatime", "noatime"];

export async function run(given: string[]): Promise<number> {
  const args = new Arguments("mount", given, {
    switches: ["--background", "--quiet", ...MOUNT_SWITCHES],
    valued: MOUNT_VALUED,
  });
  const [directory, settings] = [args.limit(1).directory(), settingsFrom(args)];
  if (settings.some(([key]) => normalKey(key) === "remount")) {
    changeLiveOptions(directory, settings.filter(([key]) => !ECHOED.includes(key)));
    return 0;
  }
  const options = resolveOptions(settings);
  const announce = (line: string) => args.has("--quiet") || attempt(() => print(`mmapfs: ${escapeControls(line)}`));
  if (args.has("--background")) {
    announce((await startDaemon({ directory, options, followsStarter: false })).startupLine);
  } else {
    const supervisor = await startStoppable(() => acquire(directory, options));
    announce(await supervisor.started);
    await supervisor.finished;
  }
  return 0;
}
