/** What is on a mount. It is gathered with the user's own rights, so it shows no more than ls and /proc would. */
import type { ControlClient } from "../../fs/control/control_client.ts";
import type { MountStats } from "../../fs/control/documents.ts";
import { globMatcher } from "../../fs/options/glob.ts";
import { attempt } from "../../sys/base/errno.ts";
import { listAt } from "../../sys/files/names.ts";
import { lstat } from "../../sys/files/stat.ts";
import { describeThread, fileMappings, visibleProcessIds } from "../../sys/process/proc.ts";
import { AT, BLOCK_SIZE, S } from "../../sys/runtime/constants.ts";

/** One mapping. */
export interface Mapper {
  readonly pid: number;
  readonly command: string;
  /** As /proc shows them, such as `rw-s`. */
  readonly permissions: string;
  readonly shared: boolean;
  readonly writable: boolean;
  readonly offset: number;
  readonly length: number;
}

export interface ObjectEntry {
  /** From the mount's root, with no slash in front. */
  readonly name: string;
  readonly size: number;
  readonly resident: number;
  readonly uid: number;
  readonly gid: number;
  readonly mode: string;
  readonly frozen: boolean;
  readonly mappers: Mapper[];
}

function mappersByInode(devices: readonly number[]): { mappers: Map<number, Mapper[]>; throughMount: Set<number> } {
  const [mappers, throughMount] = [new Map<number, Mapper[]>(), new Set<number>()];
  for (const pid of visibleProcessIds()) {
    const mappings = fileMappings(pid).filter(({ device }) => devices.includes(device));
    const command = mappings.length > 0 ? describeThread(pid).command : "";
    for (const { device, ino, permissions, offset, length } of mappings) {
      if (device === devices[0]) throughMount.add(ino);
      if (!mappers.has(ino)) mappers.set(ino, []);
      mappers.get(ino)!.push({
        pid,
        command,
        permissions,
        shared: permissions[3] === "s",
        writable: permissions[1] === "w",
        offset,
        length,
      });
    }
  }
  return { mappers, throughMount };
}

/** The regular files, by name. */
export function listObjects(control: ControlClient, { devices }: MountStats): ObjectEntry[] {
  const { mappers, throughMount } = mappersByInode(devices);
  const [frozen, { freeze, exempt }] = [control.frozenInodes(), control.options()];
  const isExempt = globMatcher(exempt);
  const objects: ObjectEntry[] = [];
  const directories = [""];
  for (const directory of directories) {
    for (const entry of attempt(() => listAt(AT.FDCWD, `${control.directory}/${directory}`)) ?? []) {
      const name = directory + entry;
      const stat = attempt(() => lstat(`${control.directory}/${name}`));
      if (stat && (stat.mode & S.IFMT) === S.IFDIR) directories.push(`${name}/`);
      if (!stat || (stat.mode & S.IFMT) !== S.IFREG) continue;
      objects.push({
        name,
        size: stat.size,
        resident: stat.blocks * BLOCK_SIZE,
        uid: stat.uid,
        gid: stat.gid,
        mode: (stat.mode & S.PERMISSIONS).toString(8).padStart(4, "0"),
        frozen: frozen.has(stat.ino) || (freeze !== "off" && throughMount.has(stat.ino) && !isExempt(`/${name}`)),
        mappers: mappers.get(stat.ino) ?? [],
      });
    }
  }
  return objects.sort((a, b) => a.name < b.name ? -1 : 1);
}
