import { ControlClient } from "../fs/control/control_client.ts";
import { splitOptionList } from "../fs/options/option_text.ts";
import { Arguments } from "./support/arguments.ts";
import { escapeControls, print } from "./support/output.ts";

export const help = `Usage: mmapfs set DIR KEY=VALUE...

Changes live options: qshrmemctl, orphans and grace. Earlier mappings keep their rights.
After qshrmemctl=0 it names the objects that are already open, on which only a client library can bind a program.`;

export function run(given: string[]): number {
  const args = new Arguments("set", given);
  const [directory, settings] = [args.directory(), args.operands.slice(1).flatMap(splitOptionList)];
  if (settings.length === 0) throw args.mistake("set needs an option, such as qshrmemctl=0");
  const control = new ControlClient(directory);
  const before = control.stats().weaker ?? [];
  const unbound = control.set(settings).sort();
  for (const note of control.stats().weaker ?? []) if (!before.includes(note)) print(`From now on, ${note}.`);
  if (unbound.length === 0) return 0;
  print(
    "These objects are already open, so until they are closed a program without a client library can still map them writable:",
  );
  print(unbound.map((name) => `  ${escapeControls(name)}`).join("\n"));
  return 0;
}
