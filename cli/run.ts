import { CONTAINER_CURE } from "../fs/mounting/attach.ts";
import { parseSettings, resolveOptions } from "../fs/options/options.ts";
import { SystemError } from "../sys/base/errno.ts";
import { processId } from "../sys/process/identity.ts";
import { exec, findProgram, reapOrphans } from "../sys/process/processes.ts";
import { packageFile } from "../sys/runtime/location.ts";
import { runtime } from "../sys/runtime/runtime.ts";
import { PROFILES } from "../vm/profiles/all.ts";
import { findAbilities, UNSHARE } from "./support/abilities.ts";
import { Arguments } from "./support/arguments.ts";
import { builtLibrary } from "./support/c_library.ts";
import { restoreCallerDescriptors } from "./support/caller.ts";
import { blamePageSize, endAs, hasCrashed } from "./support/launch.ts";
import { MOUNT_SWITCHES, MOUNT_VALUED, OPTIONS_HELP, settingsFrom } from "./support/mount_flags.ts";

export const help = `Usage: mmapfs run [OPTIONS] [--report FILE] -- COMMAND...

Runs COMMAND with a /dev/shm of its own, and with the preload library. That is a FUSE mount where one can be made, and
otherwise a tmpfs or a directory. It returns when COMMAND ends. The objects last until the last process that COMMAND
left behind has ended too.

  --quiet              leave out the line that says where the objects are, without FUSE
  --report FILE        list each call that some system would refuse; as JSON if FILE ends in .json
${OPTIONS_HELP}`;

export async function run(given: string[]): Promise<number> {
  const args = new Arguments("run", given, {
    switches: ["--quiet", ...MOUNT_SWITCHES],
    valued: ["--report", ...MOUNT_VALUED],
    endsAtOperand: true,
  });
  const [settings, command, reportPath] = [settingsFrom(args), args.operands, args.value("--report")];
  const [options, { driver, size }] = [resolveOptions(settings), parseSettings(settings)];
  if (command.length === 0) throw args.mistake("run needs a command after --");
  if (driver === "fuse-native") {
    throw args.mistake(
      "Cannot run with fuse-native: the preload library cannot ask through it, so use --driver native",
    );
  }
  const { mounts, whyNoFuse } = findAbilities(driver !== "preload");
  if (driver === "native" && whyNoFuse) {
    throw new SystemError("EPERM", `Cannot use --driver native: ${whyNoFuse}; leave that out, or ${CONTAINER_CURE}`);
  }
  if (mounts === "in a user namespace") {
    restoreCallerDescriptors();
    exec([...UNSHARE, ...runtime.command(packageFile("cli/main.ts")), "run", ...given]);
  }
  if (processId() === 1) reapOrphans();
  // Only what is used is loaded, so that COMMAND starts sooner.
  const preload = whyNoFuse ? await import("./running/preload.ts") : undefined;
  const why = driver === "preload" ? undefined : whyNoFuse;
  preload?.checkNeedsNoFuse(options, why);
  const library = builtLibrary({ isQuiet: args.has("--quiet") });
  const report = reportPath === undefined
    ? undefined
    : (await import("./porting/run_report.ts")).beginReport(reportPath, PROFILES[options.profile]);
  const job = { command, options, library, variables: report?.variables ?? {} };
  const circumstances = {
    mayMount: mounts === "here",
    hasSize: size !== undefined,
    announces: args.has("--quiet") ? undefined : why,
  };
  const ending =
    await (preload ? preload.runPreloaded(job, circumstances) : (await import("./running/native.ts")).runOnMount(job));
  if (hasCrashed(ending)) {
    blamePageSize(PROFILES[options.profile].traits.pageSize, "use `mmapfs check`, which leaves the page size alone");
  }
  report?.finish(ending.neverStarted ? undefined : findProgram(command[0]!) ?? command[0]);
  return endAs(ending, library);
}
