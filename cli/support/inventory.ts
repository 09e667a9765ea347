/** What is on a mount. It is gathered with the user's own rights, so it shows no more than ls and /proc would. */
import type { ControlClient } from "../../fs/control/control_client.ts";
import type { MountStats } from "../../fs/control/documents.ts";
import { globMatcher } from "../../fs/options/glob.ts";
import { attempt } from "../../sys/base/errno.ts";
import { open, withFd } from "../../sys/files/io.ts";
import { listAt, readlinkAt, realPath } from "../../sys/files/names.ts";
import { lstat, statAt } from "../../sys/files/stat.ts";
import { describeThread, fileMappings, visibleProcessIds } from "../../sys/process/proc.ts";
import { AT, BLOCK_SIZE, O, S } from "../../sys/runtime/constants.ts";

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
  /** It has been unlinked. `name` is the last that it had, if a holder shows that. */
  readonly unlinked?: true;
  /** Of an unlinked object: the processes that have it open. */
  readonly openers?: Opener[];
}

export interface Opener {
  readonly pid: number;
  readonly command: string;
}

interface Holders {
  name?: string;
  readonly openers: Opener[];
}

/** Who has the unlinked files of a mount open, and what they were called, by inode. */
function holdersOn(device: number, root: string): Map<number, Holders> {
  const holders = new Map<number, Holders>();
  function note(ino: number, path: string): Holders {
    const name = path.replace(/ \(deleted\)$/, "");
    // In another mount namespace, the path starts elsewhere.
    if (!holders.has(ino)) {
      holders.set(ino, {
        name: name.startsWith(`${root}/`) ? name.slice(root.length + 1) : name.split("/").at(-1),
        openers: [],
      });
    }
    return holders.get(ino)!;
  }
  for (const pid of visibleProcessIds()) {
    for (const mapping of fileMappings(pid)) if (mapping.device === device) note(mapping.ino, mapping.path);
    for (
      const link of (attempt(() => listAt(AT.FDCWD, `/proc/${pid}/fd`)) ?? []).map((fd) => `/proc/${pid}/fd/${fd}`)
    ) {
      const path = attempt(() => readlinkAt(AT.FDCWD, link));
      if (!path?.endsWith(" (deleted)")) continue;
      const stat = attempt(() =>
        withFd(open(link, O.PATH), (fd) => statAt(fd, "", AT.EMPTY_PATH | AT.STATX_DONT_SYNC))
      );
      const openers = stat?.dev === device ? note(stat.ino, path).openers : undefined;
      if (openers && openers.at(-1)?.pid !== pid) openers.push(describeThread(pid));
    }
  }
  return holders;
}

const octal = (mode: number) => (mode & S.PERMISSIONS).toString(8).padStart(4, "0");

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

/** The regular files, by name, with those that are unlinked and still held. */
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
        mode: octal(stat.mode),
        frozen: frozen.has(stat.ino) || (freeze !== "off" && throughMount.has(stat.ino) && !isExempt(`/${name}`)),
        mappers: mappers.get(stat.ino) ?? [],
      });
    }
  }
  const unlinked = control.unlinked();
  const holders = unlinked.length > 0 ? holdersOn(devices[0]!, realPath(control.directory)) : undefined;
  for (const { ino, mode, ...status } of unlinked) {
    const { name = `inode ${ino}`, openers = [] } = holders!.get(ino) ?? {};
    objects.push({
      name,
      ...status,
      mode: octal(mode),
      frozen: frozen.has(ino),
      mappers: mappers.get(ino) ?? [],
      unlinked: true,
      openers,
    });
  }
  return objects.sort((a, b) => a.name < b.name ? -1 : 1);
}
