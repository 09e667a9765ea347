/**
 * How a command finds a mount's supervisor, and hears how a reload went, with no help from the server. The supervisor
 * keeps a memfd that is named after the mount's device, and which its own user and root can read through /proc.
 */
import { attempt } from "../../sys/base/errno.ts";
import { encode } from "../../sys/base/text.ts";
import { pwrite, readText } from "../../sys/files/io.ts";
import { listAt, readlinkAt } from "../../sys/files/names.ts";
import { deviceName } from "../../sys/files/stat.ts";
import { memoryFile } from "../../sys/process/memory.ts";
import { visibleProcessIds } from "../../sys/process/proc.ts";
import { AT } from "../../sys/runtime/constants.ts";

export const SUPERVISOR_NAME = "mmapfs-super";

export interface Reload {
  /** When it began, by Date.now. */
  readonly began: number;
  /** Why it was declined, if it was. */
  readonly failure?: string;
}

const nameFor = (device: number) => `mmapfs-supervisor-${deviceName(device)}`;
/** Each notice has this length, so that one write replaces it. */
const NOTICE_BYTES = 4096;

/** Gives the function that posts a reload's outcome. */
export function openSupervisorFile(device: number): (reload: Reload) => void {
  const fd = memoryFile(nameFor(device));
  return ({ began, failure }) => {
    pwrite(
      fd,
      encode(JSON.stringify({ began, failure: failure?.replace(/\n.*/s, "").slice(0, 600) }).padEnd(NOTICE_BYTES)),
      0,
    );
  };
}

export interface FoundSupervisor {
  readonly pid: number;
  lastReload(): Reload | undefined;
}

/** Undefined if it is another user's, is not in this pid namespace, serves `run`, or is of the first release. */
export function findSupervisor(device: number): FoundSupervisor | undefined {
  const isSupervisorFile = (path: string) =>
    attempt(() => readlinkAt(AT.FDCWD, path)) === `/memfd:${nameFor(device)} (deleted)`;
  for (const pid of visibleProcessIds()) {
    if (attempt(() => readText(`/proc/${pid}/comm`)) !== `${SUPERVISOR_NAME}\n`) continue;
    const supervisorFile = attempt(() => listAt(AT.FDCWD, `/proc/${pid}/fd`))?.map((fd) => `/proc/${pid}/fd/${fd}`)
      .find(
        isSupervisorFile,
      );
    if (supervisorFile) return { pid, lastReload: () => JSON.parse(readText(supervisorFile) || "null") ?? undefined };
  }
}
