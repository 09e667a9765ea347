import { unmount } from "../fs/mounting/unmount.ts";
import { printError } from "../sys/files/io.ts";
import { Arguments } from "./support/arguments.ts";

export const help = `Usage: mmapfs unmount DIR

Unmounts DIR, also if its server is gone. Programs that are using the mount keep it until they are done.`;

export function run(given: string[]): number {
  const directory = new Arguments("unmount", given).limit(1).directory();
  if (!unmount(directory)) {
    printError(`mmapfs: unmounted ${directory}; its server stays until the programs that use it are done`);
  }
  return 0;
}
