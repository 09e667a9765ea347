/** What /proc says of processes and their mappings. */
import { AT } from "../runtime/constants.ts";
import { attempt } from "../base/errno.ts";
import { close, openAsync, readText } from "../files/io.ts";
import { callAsync, libc } from "../runtime/libc.ts";
import { listAt, readlinkAt } from "../files/names.ts";
import { deviceName, deviceNumber } from "../files/stat.ts";
import { concat, cString, decode } from "../base/text.ts";

export interface FileMapping {
  readonly device: number;
  readonly ino: number;
  readonly offset: number;
  readonly length: number;
  /** As /proc shows them, such as `rw-s`. */
  readonly permissions: string;
  readonly path: string;
}

const FILE_MAPPING = /^(\w+)-(\w+) (\S+) (\w+) (\w+):(\w+) ([1-9]\d*) *(.*)/gm;

/** So many columns come before the device. */
const DEVICE_COLUMN = 3;

function parseMaps(text: string): FileMapping[] {
  return Array.from(text.matchAll(FILE_MAPPING), ([, start, end, permissions, offset, major, minor, ino, path]) => ({
    path: path!,
    device: deviceNumber(parseInt(major!, 16), parseInt(minor!, 16)),
    ino: Number(ino),
    offset: parseInt(offset!, 16),
    length: parseInt(end!, 16) - parseInt(start!, 16),
    permissions: permissions!,
  }));
}

/** Whether this process may read the mappings of another. A kernel thread has none. */
export function isVisible(pid: number): boolean {
  return pid > 0 && libc.readlinkat(AT.FDCWD, cString(`/proc/${pid}/exe`), new Uint8Array(1), 1) > 0;
}

export function visibleProcessIds(): number[] {
  return listAt(AT.FDCWD, "/proc").map(Number).filter(isVisible);
}

/** The files that a process maps. None if it is gone, or is not ours to look at. */
export function fileMappings(pid: number | "self"): FileMapping[] {
  return parseMaps(attempt(() => readText(`/proc/${pid}/maps`)) ?? "");
}

/** Reads a file of /proc on another thread. It is empty if it cannot be read. */
export async function readTextAsync(path: string): Promise<string> {
  const fd = await openAsync(path);
  if (fd === undefined) return "";
  const chunks: Uint8Array[] = [];
  const chunk = new Uint8Array(1 << 13);
  for (let count; (count = await callAsync("read", fd, chunk, chunk.length)) > 0;) chunks.push(chunk.slice(0, count));
  close(fd);
  return decode(concat(chunks));
}

/**
 * Whether a process maps an inode, on any of the devices. Undefined if its mappings cannot be read. It is for a server:
 * the read waits for locks that the process may hold while it waits for that server.
 */
export async function mapsInode(pid: number, devices: readonly number[], ino: number): Promise<boolean | undefined> {
  const text = await readTextAsync(`/proc/${pid}/maps`);
  const asShown = (device: number) =>
    deviceName(device).replace(/\d+/g, (part) => Number(part).toString(16).padStart(2, "0"));
  const isInItsColumn = (at: number) =>
    text.slice(text.lastIndexOf("\n", at) + 1, at).split(" ").length === DEVICE_COLUMN;
  // To parse every line would hold the server up, where a process has many mappings.
  const has = (words: string) => {
    let at = text.indexOf(words);
    while (at >= 0 && !isInItsColumn(at)) at = text.indexOf(words, at + 1);
    return at >= 0;
  };
  return text === "" ? undefined : devices.some((device) => has(` ${asShown(device)} ${ino} `));
}

/**
 * A server may ask this only about a thread that is waiting for it. Another could leave the reader to tear its memory
 * down.
 */
const statusField = (thread: number, name: string) =>
  new RegExp(`^${name}:\\t(.*)`, "m").exec(attempt(() => readText(`/proc/${thread}/status`)) ?? "")?.[1];

export function processOfThread(thread: number): number {
  return Number(statusField(thread, "Tgid") ?? thread);
}

/** Its supplementary groups. None if it cannot be seen. */
export function groupsOf(thread: number): number[] {
  return statusField(thread, "Groups")?.match(/\d+/g)?.map(Number) ?? [];
}

/** The kernel gives the first pid namespace this inode. */
const FIRST_PID_NAMESPACE = "pid:[4026531836]";

/** Whether every process on the machine has a number here. */
export function seesEveryProcess(): boolean {
  return attempt(() => readlinkAt(AT.FDCWD, "/proc/self/ns/pid")) === FIRST_PID_NAMESPACE;
}

/** The process that a thread belongs to, and its command's name. */
export function describeThread(thread: number): { pid: number; command: string } {
  const pid = processOfThread(thread);
  return { pid, command: attempt(() => readText(`/proc/${pid}/comm`).slice(0, -1)) ?? "?" };
}
