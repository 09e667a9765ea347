/**
 * Finds out whether an object has been mapped, which FUSE never says.
 *
 * With passthrough, mmap sets the backing file's access time. That is held at 0 while the file is open and unmapped.
 * Through the page cache, a mapping shows in /proc, and a write shows when it is written back.
 */
import { type Mark, writeMark } from "../../shm/store/metadata.ts";
import { attempt, SystemError } from "../../sys/base/errno.ts";
import { asPermitted, setTimes, TIME_NOW, TIME_OMIT } from "../../sys/files/attributes.ts";
import { setStatusFlags } from "../../sys/files/io.ts";
import { compareTimes, type Time } from "../../sys/files/stat.ts";
import { visibleProcessIds } from "../../sys/process/proc.ts";
import { O } from "../../sys/runtime/constants.ts";
import type { Node } from "../state/node.ts";
import type { Caller } from "../state/requests.ts";
import type { Volume } from "../state/volume.ts";
import { Lookups, Postpone, waitOnce } from "../state/waiting.ts";
import { type Outcome, searchMappings } from "./mapping_search.ts";

type Needs = Pick<Volume, "backingFiles" | "events" | "kernel" | "nameOf" | "options" | "store" | "tree">;

const EPOCH: Time = { sec: 0, nsec: 0 };
/** Under relatime, a read moves an access time that is older than this. */
const DAY_SECONDS = 86400;
const CANNOT_SEE = {
  name: "freeze",
  errno: "EBUSY",
  manual: "mmapfs",
  when: "a process whose mappings the server cannot see has it open, and may have it mapped",
};

function now(): Time {
  const milliseconds = Date.now();
  return { sec: Math.floor(milliseconds / 1000), nsec: milliseconds % 1000 * 1e6 };
}

export class MapWatch {
  readonly #volume: Needs;
  readonly #searches = new Lookups<Node, Outcome>();

  constructor(volume: Needs) {
    this.#volume = volume;
  }

  /** Whether it matters if `node` gets mapped. */
  cares(node: Node): boolean {
    return this.#volume.options.freeze !== "off" && node.mark !== "mapped" && !node.pool;
  }

  #set(node: Node, mark: Mark): void {
    const { store, backingFiles, options } = this.#volume;
    if (store === "backing" && options.freeze !== "off") {
      const fd = backingFiles.of(node);
      // A file that this user may not write cannot be resized through the mount either.
      attempt(() => asPermitted(fd, () => writeMark(fd, mark)), "EACCES", "EPERM");
    }
    node.mark = mark;
  }

  markMapped(node: Node): void {
    if (node.mark !== "mapped" && !node.pool) this.#set(node, "mapped");
  }

  /** Watches a node that is open in passthrough. The order of the steps keeps a crash from looking like a mapping. */
  begin(node: Node): void {
    if (node.mark !== "unmapped") return;
    const fd = this.#volume.backingFiles.of(node);
    node.atime = this.#volume.tree.stat(node).atime;
    setTimes(fd, EPOCH, TIME_OMIT);
    this.#set(node, "watched");
  }

  /** Call after the last close in passthrough, when no new mapping can come. */
  stop(node: Node): void {
    if (node.mark !== "watched" || this.isKnownMapped(node)) return;
    this.#set(node, "unmapped");
    setTimes(this.#volume.backingFiles.of(node), node.atime, TIME_OMIT);
  }

  /** Takes a new access time for a watched node, and gives what to set on the backing file. */
  divertAccessTime(node: Node, atime: Time): Time {
    if (node.mark !== "watched" || this.isKnownMapped(node) || atime === TIME_OMIT) return atime;
    node.atime = atime === TIME_NOW ? now() : atime;
    return TIME_OMIT;
  }

  /** Gives `read` the descriptor to read a node by. A watched one's access time moves here, not on the backing file. */
  reading<T>(node: Node, keepsAccessTime: boolean, read: (fd: number) => T): T {
    const { backingFiles, options, tree } = this.#volume;
    const fd = backingFiles.of(node);
    if (!keepsAccessTime && node.mark !== "watched") return read(fd);
    if (!keepsAccessTime && options.access_times !== "noatime") {
      const [{ mtime, ctime }, time] = [tree.stat(node), now()];
      const isBehind = compareTimes(node.atime, mtime) <= 0 || compareTimes(node.atime, ctime) <= 0;
      if (isBehind || options.access_times === "strictatime" || time.sec - node.atime.sec >= DAY_SECONDS) {
        node.atime = time;
      }
    }
    attempt(() => setStatusFlags(fd, O.NOATIME), "EPERM");
    try {
      return read(fd);
    } finally {
      setStatusFlags(fd, 0);
    }
  }

  /** Uses only what is already known, and does not search /proc. */
  isKnownMapped(node: Node): boolean {
    if (node.mark === "watched") {
      const { sec, nsec } = this.#volume.tree.stat(node).atime;
      if (sec !== 0 || nsec !== 0) this.markMapped(node);
    }
    return node.mark === "mapped";
  }

  /** Whether `node` is to be frozen by a mapping, and none is known yet. */
  awaitsFirstMap(node: Node): boolean {
    return this.cares(node) && !this.isKnownMapped(node);
  }

  /**
   * Whether a resize must take `node` as mapped. The kernel keeps no status of a file. So after an mmap that comes
   * too late to be seen here, fstat has to ask, and is answered only after the resize.
   *
   * The kernel writes no page back during a resize, so the writes of an unseen process cannot be fetched to find out.
   */
  isMapped(node: Node, shrinks: boolean, caller: Caller): boolean {
    if (this.isKnownMapped(node)) return true;
    if (node.opens > node.passthroughOpens && this.isMappedThroughCache(node)) return true;
    if (!shrinks || node.unseenOpens === 0 || !node.mayBeCached) return false;
    throw this.#volume.events.refuse(caller, this.#volume.nameOf(node), "resize", CANNOT_SEE);
  }

  /** Whether a process that can be seen maps `node` now. The request is put off for the search. */
  isMappedThroughCache(node: Node): boolean {
    const outcome = this.#searches.get(node, () => this.look(node, visibleProcessIds()));
    if (outcome === "timed-out") throw new SystemError("EBUSY", "a process's mappings cannot be read");
    return outcome === "found";
  }

  /** Holds back a node's size while a resize of it is being decided, or made. */
  awaitResize(node: Node): void {
    if (node.resizing) throw new Postpone(node.resizing);
    this.#searches.await(node);
  }

  /** The kernel is filling its cache, for a read or for a fault. The caller's maps tell which. */
  beforeCacheFill(node: Node, caller: Caller): void {
    node.mayBeCached = true;
    waitOnce(caller, () => this.cares(node) && this.look(node, caller.pid ? [caller.pid] : visibleProcessIds()));
  }

  /** Marks `node` if one of the processes maps it. */
  async look(node: Node, pids: number[]): Promise<Outcome> {
    const outcome = await searchMappings(pids, [this.#volume.kernel.device()], node.ino);
    if (outcome === "found" && this.#volume.tree.has(node)) attempt(() => this.markMapped(node));
    return outcome;
  }
}
