/** What the caller of `mmapfs` had, before a shell and a runtime changed it. COMMAND is to have the same. */
import { CALLER_VARIABLE } from "../../shm/protocol/layout.ts";
import { attempt } from "../../sys/base/errno.ts";
import { readText, setCloseOnExec } from "../../sys/files/io.ts";
import { libc } from "../../sys/runtime/libc.ts";
import type { Environment } from "../../sys/process/processes.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { decode } from "../../sys/base/text.ts";

const lines = () => runtime.environment()[CALLER_VARIABLE]?.split("\n") ?? [];

/** Where the runtime was started directly, the parent's is the best guess. 0 if it is not known. */
export function callerDescriptorLimit(): number {
  const ofParent = () => /^Max open files +(\d+)/m.exec(readText(`/proc/${libc.getppid()}/limits`))?.[1];
  return Number(lines()[0] ?? attempt(ofParent)) || 0;
}

/** The runtime has put U+FFFD in place of any byte that is not UTF-8, as in a Latin-1 file name. */
export function callerArguments(): string[] {
  const args = runtime.args();
  if (!args.some((arg) => arg.includes("\ufffd"))) return args;
  const exact = attempt(() => readText("/proc/self/cmdline").split("\0").slice(-args.length - 1, -1)) ?? [];
  // Node's --title writes over them.
  const asciiOf = (words: string[]) => JSON.stringify(words.map((word) => word.replace(/[^ -~]/g, "")));
  return asciiOf(exact) === asciiOf(args) ? exact : args;
}

export function callerEnvironment(): Environment {
  const encoded = lines()[1];
  const { DENO_NO_UPDATE_CHECK, MMAPFS_INHERITED: _, MMAPFS_NODE_OPTIONS, MMAPFS_NODE_CHANNEL_FD, ...own } = runtime
    .environment();
  // scripts/mmapfs gives that value to its own Deno.
  if (!encoded) {
    return {
      NODE_OPTIONS: MMAPFS_NODE_OPTIONS,
      NODE_CHANNEL_FD: MMAPFS_NODE_CHANNEL_FD,
      ...own,
      [CALLER_VARIABLE]: undefined,
      ...DENO_NO_UPDATE_CHECK !== "mmapfs" && { DENO_NO_UPDATE_CHECK },
    };
  }
  const entries = decode(Uint8Array.from(atob(encoded), (byte) => byte.charCodeAt(0))).split("\0");
  return Object.fromEntries(entries.filter((entry) => entry.includes("=")).map((entry) => entry.split(/=(.*)/s)));
}

/** Lets the descriptors that the caller passed outlast an exec again, as a listening socket or make's jobserver must. */
export function restoreCallerDescriptors(): void {
  for (const fd of runtime.environment().MMAPFS_INHERITED?.match(/\d+/g) ?? []) setCloseOnExec(Number(fd), false);
}
