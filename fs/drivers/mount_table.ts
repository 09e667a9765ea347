import { type MountEntry, mountTable } from "../../sys/files/mounts.ts";

export const FILESYSTEM_TYPE = "fuse.mmapfs";

/** The mmapfs mount that is uppermost at a real path: any, or the one with this device number. */
export function mountAt(directory: string, device?: number): MountEntry | undefined {
  // A mount that was moved here can be older than those below it.
  const stack = mountTable().filter((entry) => entry.path === directory);
  const top = stack.findLast(({ id }) => !stack.some(({ parent }) => parent === id));
  return top?.type === FILESYSTEM_TYPE && (device ?? top.device) === top.device ? top : undefined;
}
