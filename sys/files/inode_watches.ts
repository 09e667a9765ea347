/** inotify, used for what a status cannot give: word that a file has gone, or has come. */
import { attempt, hasCode, SystemError } from "../base/errno.ts";
import { cString, decodeC } from "../base/text.ts";
import { O } from "../runtime/constants.ts";
import { check, libc, struct } from "../runtime/libc.ts";
import { close, fdPath, readText } from "./io.ts";

/** A watch must ask for something. IN_IGNORED comes unasked, and a file that is watched here is seldom moved. */
const IN = {
  MOVED_TO: 0x80,
  CREATE: 0x100,
  MOVE_SELF: 0x800,
  Q_OVERFLOW: 0x4000,
  IGNORED: 0x8000,
  ONESHOT: 1 << 31,
} as const;
/** Offsets in `struct inotify_event`. A name follows it, unless it is about the watched file itself. */
const EVENT = { watch: 0, mask: 4, size: 16 } as const;

const { bytes, view } = struct(256 * EVENT.size);

const atLimit = (what: string, limit: string) =>
  new SystemError("ENOMEM", `the kernel allows this user no more inotify ${what}; raise fs.inotify.${limit}`);

function newInstance(): number {
  try {
    return check(libc.inotify_init1(O.CLOEXEC | O.NONBLOCK));
  } catch (error) {
    throw hasCode(error, "EMFILE") ? atLimit("instances", "max_user_instances") : error;
  }
}

function addWatch(instance: number, path: string, mask: number): number {
  try {
    return check(libc.inotify_add_watch(instance, cString(path), mask));
  } catch (error) {
    throw hasCode(error, "ENOSPC") ? atLimit("watches", "max_user_watches") : error;
  }
}

/** Gives a descriptor that can be read once a name has appeared in the directory. */
export function watchForNewName(directory: string): number {
  const instance = newInstance();
  try {
    addWatch(instance, directory, IN.CREATE | IN.MOVED_TO | IN.ONESHOT);
    return instance;
  } catch (error) {
    close(instance);
    throw error;
  }
}

/** That name, if there has been one. */
export function readNewName(instance: number): string | undefined {
  const length = libc.read(instance, bytes, bytes.length);
  const hasName = length > EVENT.size && view.getUint32(EVENT.mask, true) & (IN.CREATE | IN.MOVED_TO);
  return hasName ? decodeC(bytes.subarray(EVENT.size, length)) : undefined;
}

export class InodeWatches {
  /** Of the instance, once there is one. */
  fd: number | undefined;
  #hasOverflowed = false;

  constructor(fd?: number) {
    this.fd = fd;
    // The last reader may have seen an overflow, and not yet made up for it.
    this.#hasOverflowed = fd !== undefined;
  }

  /** Gives a number that is the same for every descriptor of one file. It needs permission to read that. */
  add(fd: number): number {
    this.fd ??= newInstance();
    return addWatch(this.fd, fdPath(fd), IN.MOVE_SELF);
  }

  /**
   * The watches whose files have gone since the last call. If more have than the kernel's queue holds, they are sought
   * among `known`. The file `witness` must stay open: a list of watches that lacks it is not believed.
   */
  ended(known: () => number[], witness: number): number[] {
    const ended: number[] = [];
    // A read that does not fill the buffer has emptied the queue.
    for (let length = bytes.length; this.fd !== undefined && length === bytes.length;) {
      length = libc.read(this.fd, bytes, bytes.length);
      for (let at = 0; at < length; at += EVENT.size) {
        const mask = view.getUint32(at + EVENT.mask, true);
        if (mask & IN.IGNORED) ended.push(view.getInt32(at + EVENT.watch, true));
        this.#hasOverflowed ||= (mask & IN.Q_OVERFLOW) !== 0;
      }
    }
    const remaining = this.#hasOverflowed ? attempt(() => this.#remaining(witness)) : undefined;
    if (!remaining) return ended;
    this.#hasOverflowed = false;
    return known().filter((watch) => !remaining.has(watch));
  }

  #remaining(witness: number): Set<number> | undefined {
    const expected = this.add(witness);
    const lines = readText(`/proc/self/fdinfo/${this.fd}`).matchAll(/^inotify wd:(\w+)/gm);
    const remaining = new Set(Array.from(lines, ([, watch]) => parseInt(watch!, 16)));
    return remaining.has(expected) ? remaining : undefined;
  }
}
