/** What the drivers of `run` share. */
import type { Options } from "../../fs/options/options.ts";
import { traitsWord } from "../../fs/questions/facts.ts";
import type { MountEvent } from "../../fs/state/events.ts";
import { EARLY_VARIABLE } from "../../shm/protocol/layout.ts";
import { printError } from "../../sys/files/io.ts";
import { type Environment, findProgram } from "../../sys/process/processes.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import { whyBeyondLibrary } from "../support/elf.ts";
import type { Launch } from "../support/launch.ts";
import { escapeControls } from "../support/output.ts";

/** One use of `run`. */
export interface Job {
  readonly command: readonly string[];
  readonly options: Options;
  /** The directory of the built preload library. */
  readonly library: string;
  /** For COMMAND's environment. */
  readonly variables: Environment;
}

export function launchOf({ options, library, variables }: Job, own: Environment): Launch {
  const profile = PROFILES[options.profile];
  const early = traitsWord(profile, options.scope) !== 0 ? "1" : undefined;
  return {
    library,
    variables: { [EARLY_VARIABLE]: early, ...own, ...variables },
    alignsMalloc: profile.traits.alignsMalloc,
  };
}

export function warnIfBeyondLibrary({ command: [name] }: Job, consequence: string): void {
  const path = findProgram(name!);
  const kind = path && whyBeyondLibrary(path);
  if (kind) printError(`mmapfs: ${name} is ${kind}, so it bypasses the preload library: ${consequence}`);
}

/** For a COMMAND that has failed. Many programs pass over a failed ftruncate, or report it badly. */
export function explainRefusedReservation(
  { command, call, object }: Pick<MountEvent, "command" | "call" | "object">,
  forMoreRoom = "a larger size",
): void {
  const what = escapeControls(`${command} was refused a ${call} of ${object}`);
  printError(`mmapfs: ${what} (ENOSPC), which may be why it failed; try -o reserve=off, or ${forMoreRoom}`);
}
