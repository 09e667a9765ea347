import { readText, withFd } from "./io.ts";
import { check, libc, SYSCALL, syscall } from "./libc.ts";
import { deviceNumber } from "./stat.ts";
import { cString } from "./text.ts";

export const MS = { RDONLY: 1, NOSUID: 2, NODEV: 4, NOEXEC: 8, REC: 0x4000, SLAVE: 0x80000 } as const;
const UMOUNT = { DETACH: 2, NOFOLLOW: 8 } as const;
const FSCONFIG = { SET_STRING: 1, CREATE: 6 } as const;
const CLOEXEC = 1;
const MOUNT_ATTR_NOSUID_NODEV = 2 | 4;
const CLONE_NEWNS = 0x20000;

export function mount(source: string, target: string, type: string, flags: number, data: string): void {
  check(libc.mount(cString(source), cString(target), cString(type), flags, cString(data)));
}

export function unmount(target: string, lazily: boolean): void {
  check(libc.umount2(cString(target), UMOUNT.NOFOLLOW | (lazily ? UMOUNT.DETACH : 0)));
}

/** Makes a tmpfs that is mounted nowhere and lasts as long as it is in use. Gives its root. */
export function detachedTmpfs(options: Record<string, string>): number {
  return withFd(check(syscall(SYSCALL.fsopen, cString("tmpfs"), CLOEXEC)), (context) => {
    for (const [key, value] of Object.entries(options)) {
      check(syscall(SYSCALL.fsconfig, context, FSCONFIG.SET_STRING, cString(key), cString(value)));
    }
    check(syscall(SYSCALL.fsconfig, context, FSCONFIG.CREATE));
    return check(syscall(SYSCALL.fsmount, context, CLOEXEC, MOUNT_ATTR_NOSUID_NODEV));
  });
}

/** Moves this thread, and the children that it starts, to a mount namespace whose mounts the host never sees. */
export function enterPrivateMountNamespace(): void {
  check(libc.unshare(CLONE_NEWNS));
  mount("none", "/", "", MS.REC | MS.SLAVE, "");
}

export interface MountEntry {
  readonly device: number;
  readonly path: string;
  readonly type: string;
}

/** This thread's mounts, in the order they were made. */
export function mountTable(): MountEntry[] {
  return readText("/proc/thread-self/mountinfo").split("\n").filter(Boolean).map((line) => {
    const fields = line.split(" ");
    const [major, minor] = fields[2]!.split(":").map(Number);
    return {
      device: deviceNumber(major!, minor!),
      path: fields[4]!.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8))),
      type: fields[fields.indexOf("-", 6) + 1]!,
    };
  });
}
