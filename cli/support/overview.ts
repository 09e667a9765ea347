export const VERSION = "0.2.0";

/** Each has a file of the same name in cli/. */
export const COMMANDS: Readonly<Record<string, string>> = {
  mount: "mount a filesystem on a directory",
  unmount: "take it away",
  reload: "replace its server with the code that is installed now",
  run: "run a command with a private mount as its /dev/shm",
  check: "find the calls of a command that macOS, FreeBSD or QNX would refuse",
  ls: "list a mount's objects, who maps them, and its pools",
  top: "the same, live",
  events: "stream refusals, each with its process, object and rule",
  set: "change a live option, or a directory's quota",
  rm: "remove an object, whoever made it",
  explain: "show each system's answer to one call",
  cflags: "print the compiler flags for typed memory and QNX's calls",
  doctor: "check what this machine can do",
};

export function overview(): string {
  const lines = Object.entries(COMMANDS).map(([name, purpose]) => `  ${name.padEnd(9)}${purpose}`);
  return [
    "mmapfs: shared memory with rules",
    "",
    "Usage: mmapfs COMMAND ...",
    "",
    ...lines,
    "",
    "`mmapfs COMMAND --help` says more.",
  ].join("\n");
}
