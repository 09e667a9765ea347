import { packageFile, packageUrl } from "../../sys/runtime/location.ts";
import type { Command } from "./arguments.ts";

export const VERSION = "0.2.0";

/** Each has a file of the same name in cli/. */
export const COMMANDS: Readonly<Record<string, string>> = {
  mount: "mount a filesystem on a directory",
  unmount: "take it away",
  reload: "replace its server with the code that is installed now",
  run: "run a command with a /dev/shm of its own, also in a container",
  check: "find the calls of a command that macOS, FreeBSD or QNX would refuse",
  ls: "list a mount's objects, who maps them, and its pools",
  top: "the same, live",
  events: "stream refusals, each with its process, object and rule",
  set: "change a live option, or a directory's quota",
  rm: "remove an object, whoever made it",
  explain: "show each system's answer to one call",
  cflags: "print the compiler flags for typed memory and QNX's calls",
  "build-library": "write the preload library to a file, for a container's image",
  doctor: "check what this machine can do",
  completion: "print the completion script for bash, zsh or fish",
};

/** Only the command in use is loaded, which `run` needs to start quickly. */
export const loadCommand = (name: string): Promise<Command> => import(packageUrl(`cli/${name}.ts`).href);

/** In a package, the code is one directory below the manual. */
const home = () => packageFile("cli/main.ts").replace(/(\/dist|\/esm)?\/cli\/main\.js$|\/cli\/main\.ts$/, "");

export function overview(): string {
  const lines = Object.entries(COMMANDS).map(([name, purpose]) => `  ${name.padEnd(15)}${purpose}`);
  return [
    "mmapfs: shared memory with rules",
    "",
    "Usage: mmapfs COMMAND ...",
    "",
    ...lines,
    "",
    "`mmapfs COMMAND --help` says more, and `mmapfs version` prints the version.",
    `The manual starts at ${home()}/README.md. The man pages are in ${home()}/man.`,
  ].join("\n");
}
