import { AT, O } from "../runtime/constants.ts";
import { runtime } from "../runtime/runtime.ts";
import { ERRNO, explained } from "../base/errno.ts";
import { cString } from "../base/text.ts";
import { check, libc, SYSCALL, syscall } from "../runtime/libc.ts";
import { readText, withFd } from "./io.ts";
import { deviceNumber } from "./stat.ts";

export const MS = { RDONLY: 1, NOSUID: 2, NODEV: 4, NOEXEC: 8, NOSYMFOLLOW: 0x100, NOATIME: 0x400 } as const;
export const MOUNT_ATTR = {
  RDONLY: 1,
  NOSUID: 2,
  NODEV: 4,
  NOEXEC: 8,
  NOATIME: 0x10,
  STRICTATIME: 0x20,
  NODIRATIME: 0x80,
  NOSYMFOLLOW: 0x200000,
} as const;
const UMOUNT = { DETACH: 2, NOFOLLOW: 8 } as const;
const FSCONFIG = { SET_FLAG: 0, SET_STRING: 1, CREATE: 6, RECONFIGURE: 7 } as const;
const CLOEXEC = 1;

export function mount(source: string, target: string, type: string, flags: number, data: string): void {
  check(libc.mount(cString(source), cString(target), cString(type), flags, cString(data)));
}

export function unmount(target: string, lazily: boolean): void {
  check(libc.umount2(cString(target), UMOUNT.NOFOLLOW | (lazily ? UMOUNT.DETACH : 0)));
}

/** A filesystem's options. A flag is `true`, and what is false or undefined is left out. */
export type Parameters = Record<string, string | number | boolean | undefined>;

function configure(context: number, parameters: Parameters, command: number): void {
  for (const [key, value] of Object.entries(parameters)) {
    if (value === undefined || value === false) continue;
    const set = () =>
      value === true
        ? syscall(SYSCALL.fsconfig, context, FSCONFIG.SET_FLAG, cString(key))
        : syscall(SYSCALL.fsconfig, context, FSCONFIG.SET_STRING, cString(key), cString(String(value)));
    explained(`use ${value === true ? key : `${key}=${value}`}`, () => check(set()), {
      EINVAL: "this kernel does not take it, or not from this user; leave it out",
    });
  }
  check(syscall(SYSCALL.fsconfig, context, command));
}

/** Changes the options of the filesystem whose root is `root`. */
export function reconfigure(root: number, parameters: Parameters): void {
  const EMPTY_PATH = 8;
  const context = check(syscall(SYSCALL.fspick, root, cString(""), CLOEXEC | EMPTY_PATH));
  withFd(context, () => configure(context, parameters, FSCONFIG.RECONFIGURE));
}

/** Makes a filesystem that is mounted nowhere and lasts as long as it is in use. Gives its root. */
export function detachedMount(type: string, parameters: Parameters, attributes: number): number {
  return withFd(check(syscall(SYSCALL.fsopen, cString(type), CLOEXEC)), (context) => {
    configure(context, parameters, FSCONFIG.CREATE);
    return check(syscall(SYSCALL.fsmount, context, CLOEXEC, attributes | MOUNT_ATTR.NOSUID | MOUNT_ATTR.NODEV));
  });
}

/** A bind mount of a directory that is mounted nowhere. Gives its root. */
export function detachedBind(directory: number): number {
  const OPEN_TREE_CLONE = 1;
  return check(syscall(SYSCALL.open_tree, directory, cString(""), OPEN_TREE_CLONE | O.CLOEXEC | AT.EMPTY_PATH));
}

/** Whether a seccomp filter forbids mount(2). The kernel itself would look for the path first, and say ENOENT. */
export function isMountFiltered(): boolean {
  const empty = cString("");
  return libc.mount(empty, empty, empty, 0, null) < 0 && runtime.errno() !== ERRNO.ENOENT;
}

export interface MountEntry {
  readonly id: number;
  /** The id of the mount that it is on. */
  readonly parent: number;
  readonly device: number;
  readonly path: string;
  readonly type: string;
  /** It shows its filesystem from the root, as a bind mount of a directory does not. */
  readonly isWhole: boolean;
  /** Of a FUSE mount: the user who made it. */
  readonly owner: number | undefined;
}

/** This thread's mounts, in the order they were made. */
export function mountTable(): MountEntry[] {
  return readText("/proc/thread-self/mountinfo").split("\n").filter(Boolean).map((line) => {
    const fields = line.split(" ");
    const [major, minor] = fields[2]!.split(":").map(Number);
    return {
      id: Number(fields[0]),
      parent: Number(fields[1]),
      device: deviceNumber(major!, minor!),
      path: fields[4]!.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8))),
      isWhole: fields[3] === "/",
      owner: fields.at(-1)!.match(/(?<=\buser_id=)\d+/)?.map(Number)[0],
      type: fields[fields.indexOf("-", 6) + 1]!,
    };
  });
}
