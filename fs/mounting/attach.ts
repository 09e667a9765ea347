/** Puts a FUSE mount in place and takes it away: by system call with privilege, and through fusermount3 without. */
import { attempt, explained, SystemError } from "../../sys/base/errno.ts";
import { close, open, readText, withFd, writeFile } from "../../sys/files/io.ts";
import {
  detachedMount,
  isMountFiltered,
  mount,
  MOUNT_ATTR,
  MS,
  type Parameters,
  unmount,
} from "../../sys/files/mounts.ts";
import { canAccess } from "../../sys/files/names.ts";
import { receiveDescriptor, socketPair } from "../../sys/files/sockets.ts";
import { deviceName } from "../../sys/files/stat.ts";
import { CAPABILITY, hasCapability, mayGainCapability, self } from "../../sys/process/identity.ts";
import { capture, findProgram } from "../../sys/process/processes.ts";
import { ACCESS, O, S } from "../../sys/runtime/constants.ts";
import { FILESYSTEM_TYPE } from "../drivers/mount_table.ts";
import { CONTEXT_KEYS, type Options } from "../options/options.ts";

const DEVICE = "/dev/fuse";
const DIRTY_LIMITS = "/sys/class/bdi";
const SELINUX_SWITCH = "/sys/fs/selinux/enforce";
const HELPER = "fusermount3";

export const CONTAINER_CURE = "start the container with --device /dev/fuse --cap-add SYS_ADMIN";
const BARRED = `a security policy forbids mounting; in Docker, ${CONTAINER_CURE} --security-opt apparmor=unconfined`;

export const mayMount = (): boolean => hasCapability(CAPABILITY.SYS_ADMIN);

export const kernelRelease = (): string => readText("/proc/sys/kernel/osrelease").trim();

/** By its version. Only a server can tell for sure. */
export function kernelHasPassthrough(): boolean {
  const [major = 0, minor = 0] = kernelRelease().split(".").map((part) => parseInt(part));
  return major > 6 || (major === 6 && minor >= 9);
}

/** Opens /dev/fuse, or says why not and what to do. */
export function openDevice(): number {
  const absent = `this machine has no FUSE; run \`modprobe fuse\`, or ${CONTAINER_CURE}`;
  const barred = `permission denied; ask root to give it mode 0666, or ${CONTAINER_CURE}`;
  return explained(`open ${DEVICE}`, () => open(DEVICE, O.RDWR), {
    ENOENT: absent,
    ENODEV: absent,
    ENXIO: absent,
    EACCES: barred,
    EPERM: barred,
  });
}

/** Why this process can mount nothing where it is, by itself or through fusermount3. With the cure. */
export function mountProblem(): string | undefined {
  if (!mayMount() && !mayGainCapability(CAPABILITY.SYS_ADMIN)) {
    return `nothing here can have CAP_SYS_ADMIN; ${CONTAINER_CURE}`;
  }
  if (isMountFiltered()) return BARRED;
  return mayMount() || findProgram(HELPER) ? undefined : `without root that needs ${HELPER}; install the fuse3 package`;
}

/** Throws, with the cure, unless this process can mount at `directory`. */
export function checkMayAttach(directory: string): void {
  close(openDevice());
  const refuse = (why: string) => new SystemError("EPERM", `Cannot mount ${directory}: ${why}`);
  const problem = mountProblem();
  if (problem) throw refuse(problem);
  if (mayMount()) return;
  if (!canAccess(directory, ACCESS.WRITE)) throw refuse("no permission to write to it; choose a directory of your own");
}

function helperFailure(what: string, output: string): SystemError {
  const cause = output.replaceAll(`${HELPER}: `, "").replace(/\s*\n\s*/g, "; ");
  const cure = cause.includes("user_allow_other")
    ? "ask root to set that, or leave out allow_other"
    : "see `mmapfs doctor`";
  return new SystemError("EPERM", `Cannot ${what}: ${HELPER} says "${cause}"; ${cure}`);
}

/** As mount(8) does, it leaves SELinux's options out where there is no SELinux. */
function parametersOf(options: Options, connection: number | undefined): Parameters {
  const labels = canAccess(SELINUX_SWITCH, ACCESS.READ) ? CONTEXT_KEYS.map((key) => [key, options[key]]) : [];
  const { uid, gid } = self();
  return {
    ...(connection !== undefined && { fd: connection, rootmode: S.IFDIR.toString(8), user_id: uid, group_id: gid }),
    default_permissions: true,
    allow_other: options.allow_other ?? connection !== undefined,
    ...Object.fromEntries(labels),
  };
}

function listOf(parameters: Parameters): string {
  return Object.entries(parameters).filter(([, value]) => value !== undefined && value !== false).map(([key, value]) =>
    value === true ? key : String(value).includes(",") ? `${key}="${value}"` : `${key}=${value}`
  ).join(",");
}

/** Makes a mount that is in no namespace yet. Gives the connection and the mount's root. */
export function attachNowhere(directory: string, options: Options): { connection: number; root: number } {
  const { ro, noexec, nosymfollow } = options;
  const connection = openDevice();
  const parameters = { source: "mmapfs", subtype: "mmapfs", ro, ...parametersOf(options, connection) };
  const attributes = (ro ? MOUNT_ATTR.RDONLY : 0) | (noexec ? MOUNT_ATTR.NOEXEC : 0) |
    (nosymfollow ? MOUNT_ATTR.NOSYMFOLLOW : 0);
  const make = () => detachedMount("fuse", parameters, attributes);
  return { connection, root: explained(`mount ${directory}`, make, { EPERM: BARRED, EACCES: BARRED }) };
}

/** Gives the connection. Requests wait until someone answers its INIT. */
export function attach(directory: string, options: Options): number {
  const { ro, noexec, nosymfollow } = options;
  const noatime = options.access_times === "noatime";
  if (mayMount()) {
    const fd = openDevice();
    const flags = MS.NOSUID | MS.NODEV | (ro ? MS.RDONLY : 0) | (noexec ? MS.NOEXEC : 0) |
      (nosymfollow ? MS.NOSYMFOLLOW : 0) | (noatime && options.freeze === "off" ? MS.NOATIME : 0);
    const data = listOf(parametersOf(options, fd));
    explained(`mount ${directory}`, () => mount("mmapfs", directory, FILESYSTEM_TYPE, flags, data), {
      EPERM: BARRED,
      EACCES: BARRED,
    });
    return fd;
  }
  const [ours, theirs] = socketPair();
  const always = { fsname: "mmapfs", subtype: "mmapfs", nosuid: true, nodev: true };
  const list = listOf({ ...always, ...parametersOf(options, undefined), ro, noexec, nosymfollow });
  const run = () =>
    capture([HELPER, "-o", list, "--", directory], { fds: [theirs], environment: { _FUSE_COMMFD: "3" } });
  const { output } = withFd(theirs, run);
  const fd = withFd(ours, receiveDescriptor);
  if (fd === undefined) throw helperFailure(`mount ${directory}`, output);
  return fd;
}

/**
 * The kernel lets a FUSE mount hold 1% of the machine's dirty pages, and a mapping that is written beyond that crawls.
 * The limit is this mount's own, and only root can lift it.
 */
export function liftDirtyLimit(device: number): void {
  if (mayLiftDirtyLimit()) attempt(() => writeFile(`${DIRTY_LIMITS}/${deviceName(device)}/max_ratio`, "100"));
}

export const mayLiftDirtyLimit = (): boolean => canAccess(DIRTY_LIMITS, ACCESS.WRITE);

/** Unmounts. False if programs are using the mount, unless `lazily`: then they keep it, and it only loses its name. */
export function detach(directory: string, lazily: boolean): boolean {
  if (mayMount()) {
    return explained(`unmount ${directory}`, () =>
      attempt(() => {
        unmount(directory, lazily);
        return true;
      }, "EBUSY") ?? false);
  }
  if (!findProgram(HELPER)) {
    throw new SystemError(
      "EPERM",
      `Cannot unmount ${directory}: without root that needs ${HELPER}; install the fuse3 package`,
    );
  }
  const { code, output } = capture([HELPER, lazily ? "-uz" : "-u", "--", directory], { environment: { LC_ALL: "C" } });
  if (code !== 0 && !/busy/i.test(output)) throw helperFailure(`unmount ${directory}`, output);
  return code === 0;
}
