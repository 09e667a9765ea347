import { ControlClient } from "../../fs/control/control_client.ts";
import type { Setting } from "../../fs/options/options.ts";
import { escapeControls, print } from "./output.ts";

/** Changes live options, and says what the change does not reach. */
export function changeLiveOptions(directory: string, settings: readonly Setting[]): void {
  const control = new ControlClient(directory);
  // A server of the first release has no such list.
  const weaker = () => control.stats().weaker ?? [];
  const before = weaker();
  const unbound = control.set(settings).sort();
  for (const note of weaker()) if (!before.includes(note)) print(`From now on, ${note}.`);
  if (unbound.length === 0) return;
  print(
    "These objects are already open, so until they are closed a program without a client library can still map them writable:",
  );
  print(unbound.map((name) => `  ${escapeControls(name)}`).join("\n"));
}
