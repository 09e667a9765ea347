/** flock(2). The server keeps these only under passthrough, where the kernel's own would end at close. */
import { Table } from "../../shm/store/session.ts";
import { fieldsOf } from "../../shm/store/session_layout.ts";
import { attempt, SystemError } from "../../sys/base/errno.ts";
import { readCloses, watchCloses } from "../../sys/files/close_events.ts";
import { processId } from "../../sys/process/identity.ts";
import { processOfThread } from "../../sys/process/proc.ts";
import type { Handle } from "../state/handles.ts";
import type { Node } from "../state/node.ts";
import type { Caller, HandleId, LockRequest, NodeId } from "../state/requests.ts";
import { SERVER_FD } from "../state/server_config.ts";
import type { Volume } from "../state/volume.ts";
import { Gate, Postpone } from "../state/waiting.ts";
import { MappedLock, Tally } from "./mapped_lock.ts";

const FIELD = fieldsOf("flocks");
const CLOSED: HandleId = 0;

interface Lock {
  readonly row: number;
  readonly isExclusive: boolean;
  readonly pid: number;
}

/** The locks on one file. */
class Locked {
  readonly open = new Map<HandleId, Lock>();
  readonly closed = new Map<Lock, MappedLock>();
  /** Opens when a lock may have ended. */
  readonly changed = new Gate(true);
  /** The file of the store whose closes are reported. */
  watched: Node | undefined;
  /** What has happened to it since the server last caught up with the kernel. */
  recent = new Tally();
}

export class Flocks {
  readonly #volume: Volume;
  readonly #table: Table;
  readonly #files = new Map<NodeId, Locked>();
  /** By inode number. */
  readonly #watched = new Map<number, Locked>();
  /** The files with events that `work` has yet to weigh. */
  readonly #stirred = new Set<NodeId>();
  readonly #pid = processId();

  constructor(volume: Volume) {
    const { session } = this.#volume = volume;
    this.#table = new Table(session, "flocks", "flocks");
    for (const row of this.#table.load()) {
      const [id, handle, pid] = [FIELD.node, FIELD.handle, FIELD.pid].map((field) => session.get(row + field));
      const [file, lock] = [this.#fileOf(id!), {
        row,
        isExclusive: session.get(row + FIELD.isExclusive) === 1,
        pid: pid!,
      }];
      if (handle === CLOSED) file.closed.set(lock, new MappedLock(lock.pid));
      else file.open.set(handle!, lock);
      if (handle === CLOSED || volume.handles.get(handle!).isPassthrough) this.#watch(id!, file);
    }
  }

  get wakesOn(): number {
    return this.#watched.size > 0 ? SERVER_FD.closes : -1;
  }

  #fileOf(id: NodeId): Locked {
    if (!this.#files.has(id)) this.#files.set(id, new Locked());
    return this.#files.get(id)!;
  }

  #setWatch(node: Node, isWatched: boolean): boolean {
    return attempt(() => (watchCloses(SERVER_FD.closes, this.#volume.backingFiles.of(node), isWatched), true)) ?? false;
  }

  #watch(id: NodeId, file: Locked): void {
    const node = this.#volume.tree.find(id);
    if (file.watched || !node || !this.#setWatch(node, true)) return;
    this.#watched.set(node.ino, file);
    file.watched = node;
  }

  /** Lets the waiters try again, and forgets a file that has no lock left. */
  #changed(id: NodeId, file: Locked): void {
    file.changed.open();
    if (file.open.size + file.closed.size > 0) return;
    this.#files.delete(id);
    if (!file.watched) return;
    this.#watched.delete(file.watched.ino);
    this.#setWatch(file.watched, false);
    // An event keeps its file's memory.
    this.#readEvents();
  }

  #readEvents(): void {
    for (const { ino, pid } of readCloses(SERVER_FD.closes)) {
      const file = pid === this.#pid ? undefined : this.#watched.get(ino);
      if (!file) continue;
      file.recent.of(pid).closes++;
      for (const mapped of file.closed.values()) mapped.closedBy(pid);
      this.#stirred.add(file.watched!.id);
    }
  }

  #endClosed(file: Locked, hasEnded: (mapped: MappedLock) => boolean): void {
    for (const [lock, mapped] of file.closed) {
      if (hasEnded(mapped) && file.closed.delete(lock)) this.#table.remove(lock.row);
    }
  }

  #unlock(file: Locked, handle: Handle): void {
    this.#table.remove(file.open.get(handle.id)!.row);
    file.open.delete(handle.id);
  }

  /** As on Linux, a lock that changes its type is given up first. */
  change(handle: Handle, { type, waits, pid }: LockRequest, caller: Caller): void {
    const isExclusive = type === "exclusive";
    const before = this.#files.get(handle.node);
    const own = before?.open.get(handle.id);
    if (own && type !== "unlock" && own.isExclusive === isExclusive) return;
    if (own) {
      this.#unlock(before!, handle);
      this.#changed(handle.node, before!);
    }
    if (type === "unlock") return;
    const file = this.#fileOf(handle.node);
    const conflicts = (lock: Lock) => isExclusive || lock.isExclusive;
    const isBlockedByOpen = [...file.open.values()].some(conflicts);
    if (!isBlockedByOpen && file.closed.size > 0) this.#review(file, conflicts, waits || !caller.resumed);
    if (isBlockedByOpen || [...file.closed.keys()].some(conflicts)) {
      throw waits ? new Postpone(file.changed) : new SystemError("EAGAIN");
    }
    const row = attempt(() => this.#table.add(handle.node, handle.id, Number(isExclusive), pid));
    if (row === undefined) throw new SystemError("ENOLCK");
    file.open.set(handle.id, { row, isExclusive, pid });
    file.recent.forget(pid);
    if (handle.isPassthrough) this.#watch(handle.node, file);
  }

  /** Ends the closed locks that no mapping keeps. If /proc must be read to know, the request is put off. */
  #review(file: Locked, conflicts: (lock: Lock) => boolean, mayWait: boolean): void {
    const { kernel, tree } = this.#volume;
    this.#readEvents();
    if (!mayWait || !kernel.hasRequests()) this.#endClosed(file, (mapped) => mapped.hasEnded());
    const [, doubtful] =
      [...file.closed].find(([lock, mapped]) => conflicts(lock) && (mapped.isInDoubt || mapped.isSearching)) ?? [];
    if (doubtful && mayWait && file.watched) {
      const searches = [...file.closed.values()].filter((mapped) => mapped.isInDoubt || mapped.isSearching);
      const devices = [kernel.device(), tree.stat(file.watched).dev];
      throw new Postpone(Promise.all(searches.map((mapped) => mapped.search(devices, file.watched!.ino))));
    }
    this.#endClosed(file, (mapped) => mapped.hasEnded());
  }

  released(handle: Handle): void {
    const file = this.#files.size === 0 ? undefined : this.#files.get(handle.node);
    if (!file) return;
    const [lock, mayBeMapped] = [file.open.get(handle.id), file.watched !== undefined && handle.isPassthrough];
    if (mayBeMapped) {
      this.#readEvents();
      this.#stirred.add(handle.node);
      // The release of a lock explains a close to the other locks only.
      const opener = lock?.pid ?? processOfThread(handle.pid);
      for (const mapped of file.closed.values()) mapped.releasedBy(opener);
      if (!lock) file.recent.of(opener).releases++;
    }
    if (!lock) return;
    if (mayBeMapped) {
      file.open.delete(handle.id);
      file.closed.set(lock, new MappedLock(lock.pid, file.recent));
      this.#volume.session.set(lock.row + FIELD.handle, CLOSED);
    } else this.#unlock(file, handle);
    this.#changed(handle.node, file);
  }

  /** A mapping would have kept the kernel from forgetting it. */
  forgotten(node: Node): void {
    const file = this.#files.size === 0 ? undefined : this.#files.get(node.id);
    if (!file) return;
    this.#endClosed(file, () => true);
    this.#changed(node.id, file);
  }

  /** Weighs the events, once no release can be behind them. */
  work(): void {
    if (this.#watched.size > 0) this.#readEvents();
    if (this.#stirred.size === 0 || this.#volume.kernel.hasRequests()) return;
    for (const id of this.#stirred) {
      this.#stirred.delete(id);
      const file = this.#files.get(id);
      if (!file) continue;
      file.recent = new Tally();
      if (file.closed.size === 0) continue;
      this.#endClosed(file, (mapped) => mapped.hasEnded());
      this.#changed(id, file);
    }
  }
}
