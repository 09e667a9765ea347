/** Learns through fanotify who gives up the last reference to an open file, by close, munmap or exit. */
import { O } from "../runtime/constants.ts";
import { withFd } from "./io.ts";
import { check, libc, struct } from "../runtime/libc.ts";
import { fstat } from "./stat.ts";

const INIT = { CLOEXEC: 1, NONBLOCK: 2, UNLIMITED_QUEUE: 0x10, UNLIMITED_MARKS: 0x20 } as const;
const MARK = { ADD: 1, REMOVE: 2 } as const;
const FAN_CLOSE = 0x18;
/** Offsets in `struct fanotify_event_metadata`. */
const EVENT = { fd: 16, pid: 20, size: 24 } as const;

/** It needs CAP_SYS_ADMIN. */
export function openCloseEvents(): number {
  const flags = INIT.CLOEXEC | INIT.NONBLOCK | INIT.UNLIMITED_QUEUE | INIT.UNLIMITED_MARKS;
  return check(libc.fanotify_init(flags, O.RDONLY | O.CLOEXEC));
}

export function watchCloses(events: number, fd: number, isWatched: boolean): void {
  check(libc.fanotify_mark(events, isWatched ? MARK.ADD : MARK.REMOVE, FAN_CLOSE, fd, null));
}

/** Few, since each event that is read takes a descriptor. */
const { bytes, view } = struct(16 * EVENT.size);

/** The events so far. Those of one process and one file may have been merged into one. */
export function readCloses(events: number): { ino: number; pid: number }[] {
  const closes = [];
  for (let length; (length = libc.read(events, bytes, bytes.length)) > 0;) {
    for (let at = 0; at < length; at += EVENT.size) {
      const fd = view.getInt32(at + EVENT.fd, true);
      if (fd >= 0) closes.push({ ino: withFd(fd, fstat).ino, pid: view.getInt32(at + EVENT.pid, true) });
    }
  }
  return closes;
}
