/** inotify, used for the one thing that a status cannot give: a number for a file that no later file will have. */
import { cString } from "../base/text.ts";
import { O } from "../runtime/constants.ts";
import { check, libc, struct } from "../runtime/libc.ts";
import { fdPath } from "./io.ts";

const IN = { DELETE_SELF: 0x400, IGNORED: 0x8000 } as const;
/** Offsets in `struct inotify_event`. An event about the file itself has no name. */
const EVENT = { watch: 0, mask: 4, size: 16 } as const;

export const openWatches = (): number => check(libc.inotify_init1(O.CLOEXEC | O.NONBLOCK));

/** The same for every descriptor of one file. It needs permission to read that. */
export function watchOf(watches: number, fd: number): number {
  return check(libc.inotify_add_watch(watches, cString(fdPath(fd)), IN.DELETE_SELF));
}

const { bytes, view } = struct(256 * EVENT.size);

/** The watches whose files have gone since the last call. */
export function* endedWatches(watches: number): Generator<number> {
  for (let length; (length = libc.read(watches, bytes, bytes.length)) > 0;) {
    for (let at = 0; at < length; at += EVENT.size) {
      if (view.getUint32(at + EVENT.mask, true) & IN.IGNORED) yield view.getInt32(at + EVENT.watch, true);
    }
  }
}
