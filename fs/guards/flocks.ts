/** flock(2). The server keeps these only under passthrough, where the kernel's own would end at close. */
import { Table } from "../../shm/store/session.ts";
import { fieldsOf } from "../../shm/store/session_layout.ts";
import { attempt, SystemError } from "../../sys/base/errno.ts";
import { Limiter } from "../../sys/base/limiter.ts";
import { readCloses, watchCloses } from "../../sys/files/close_events.ts";
import { processId } from "../../sys/process/identity.ts";
import { mapsInode, processOfThread } from "../../sys/process/proc.ts";
import type { Handle } from "../state/handles.ts";
import type { Node } from "../state/node.ts";
import type { Caller, HandleId, LockRequest, NodeId } from "../state/requests.ts";
import { SERVER_FD } from "../state/server_config.ts";
import type { Volume } from "../state/volume.ts";
import { Postpone, WaitQueue } from "../state/waiting.ts";
import { ClosedLocks, type Lock } from "./closed_locks.ts";
import { searchMappings } from "./mapping_search.ts";

type Needs = Pick<Volume, "backingFiles" | "handles" | "kernel" | "session" | "tree">;

const FIELD = fieldsOf("flocks");
const CLOSED: HandleId = 0;
const READS_PER_USER = 2;

/** The locks on one file. */
class Locked {
  readonly open = new Map<HandleId, Lock>();
  readonly closed: ClosedLocks;
  /** Is woken when a lock may have ended. */
  readonly changed = new WaitQueue(true);
  /** The file of the store whose closes are reported. */
  watched: Node | undefined;

  constructor(table: Table) {
    this.closed = new ClosedLocks((lock) => table.remove(lock.row));
  }

  /** Whether a further lock would have to wait for the open ones, or for the closed ones. An exclusive lock is alone. */
  excludes(which: "open" | "closed", isExclusive: boolean): boolean {
    const first = which === "open" ? this.open.values().next().value : this.closed.first;
    return first !== undefined && (isExclusive || first.isExclusive);
  }
}

export class Flocks {
  readonly #volume: Needs;
  readonly #table: Table;
  readonly #files = new Map<NodeId, Locked>();
  /** By inode number. */
  readonly #watched = new Map<number, Locked>();
  /**
   * The files that have had a close event since the request queue was last empty. It may have overtaken its RELEASE.
   */
  readonly #recentlyClosed = new Set<Locked>();
  /** By user, so that nobody waits for the reading of another user's processes. */
  readonly #readers = new Map<number, Limiter>();
  readonly #pid = processId();

  constructor(volume: Needs) {
    const { session } = this.#volume = volume;
    this.#table = new Table(session, "flocks", "flocks");
    for (const row of this.#table.load()) {
      const [id, handle, pid] = [FIELD.node, FIELD.handle, FIELD.pid].map((field) => session.get(row + field));
      const [file, lock] = [this.#fileOf(id!), {
        row,
        isExclusive: session.get(row + FIELD.isExclusive) === 1,
        pid: pid!,
      }];
      if (handle === CLOSED) file.closed.add(lock);
      else file.open.set(handle!, lock);
      if (handle === CLOSED || volume.handles.get(handle!).isPassthrough) this.#watch(id!, file);
      // The server before this one may have read an event, and died before its RELEASE.
      this.#recentlyClosed.add(file);
      if (!file.watched) file.closed.endAll();
    }
  }

  get wakesOn(): number {
    return this.#watched.size > 0 ? SERVER_FD.closes : -1;
  }

  #fileOf(id: NodeId): Locked {
    if (!this.#files.has(id)) this.#files.set(id, new Locked(this.#table));
    return this.#files.get(id)!;
  }

  #setWatch(node: Node, isWatched: boolean): boolean {
    return attempt(() => {
      watchCloses(SERVER_FD.closes, this.#volume.backingFiles.of(node), isWatched);
      return true;
    }) ?? false;
  }

  #watch(id: NodeId, file: Locked): void {
    const node = this.#volume.tree.find(id);
    if (file.watched || !node || !this.#setWatch(node, true)) return;
    this.#watched.set(node.ino, file);
    file.watched = node;
  }

  /** Lets the waiters try again, and forgets a file that has no lock left. */
  #changed(id: NodeId, file: Locked): void {
    file.changed.wakeAll();
    if (file.open.size > 0 || file.closed.first || this.#files.get(id) !== file) return;
    this.#files.delete(id);
    if (!file.watched) return;
    this.#watched.delete(file.watched.ino);
    this.#setWatch(file.watched, false);
    // An unread fanotify event keeps its file's memory from being freed.
    this.#readEvents();
  }

  #readEvents(): void {
    for (const { ino, pid } of readCloses(SERVER_FD.closes)) {
      const file = this.#watched.get(ino);
      if (!file) continue;
      if (pid !== this.#pid) this.#recentlyClosed.add(file);
      if (!file.closed.first) continue;
      // A reader of /proc can hold the last reference to a dying process's mappings. The event then names it.
      file.closed.isUnverified = true;
      if (pid !== this.#pid) file.closed.closedBy(pid);
      this.#changed(file.watched!.id, file);
    }
  }

  #devices(): number[] {
    const { kernel, tree } = this.#volume;
    return [kernel.device(), tree.stat(tree.root).dev];
  }

  /** Finds out whether the caller's next close could be the end of a lock. It waits as long as that takes. */
  #sight(file: Locked, caller: Caller): Promise<void> {
    const [pid, devices, { ino }] = [processOfThread(caller.pid), this.#devices(), file.watched!];
    if (!this.#readers.has(caller.uid)) this.#readers.set(caller.uid, new Limiter(READS_PER_USER));
    const reader = this.#readers.get(caller.uid)!;
    return file.closed.sight(pid, () => reader.run(() => mapsInode(pid, devices, ino)));
  }

  async #verify(file: Locked): Promise<void> {
    const [devices, { id, ino }] = [this.#devices(), file.watched!];
    await file.closed.verify((pid) => searchMappings([pid], devices, ino));
    if (!file.closed.first) this.#changed(id, file);
  }

  /** The file's locks, if some of them are closed and have not ended. */
  #withClosedLocks(id: NodeId): Locked | undefined {
    if (!this.#files.get(id)?.closed.first) return undefined;
    this.#readEvents();
    const file = this.#files.get(id);
    return file?.closed.first && file;
  }

  opening(id: NodeId, caller: Caller): void {
    const file = this.#withClosedLocks(id);
    if (file && !caller.resumed) throw new Postpone(this.#sight(file, caller));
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
    const file = this.#withClosedLocks(handle.node) ?? this.#fileOf(handle.node);
    const isKeptOut = file.excludes("closed", isExclusive);
    if (file.closed.first && !caller.resumed) {
      throw new Postpone(Promise.all([this.#sight(file, caller), isKeptOut && this.#verify(file)]));
    }
    if (isKeptOut && waits && file.closed.isUnverified) throw new Postpone(this.#verify(file));
    if (isKeptOut || file.excludes("open", isExclusive)) {
      throw waits ? new Postpone(file.changed) : new SystemError("EAGAIN");
    }
    const row = attempt(() => this.#table.add(handle.node, handle.id, Number(isExclusive), pid));
    if (row === undefined) throw new SystemError("ENOLCK");
    file.open.set(handle.id, { row, isExclusive, pid });
    if (handle.isPassthrough) this.#watch(handle.node, file);
  }

  released(handle: Handle): void {
    const file = this.#files.size === 0 ? undefined : this.#files.get(handle.node);
    const lock = file?.open.get(handle.id);
    if (!file || !lock) return;
    if (file.watched) this.#readEvents();
    if (file.watched && handle.isPassthrough && !this.#recentlyClosed.has(file)) {
      file.open.delete(handle.id);
      file.closed.add(lock);
      this.#volume.session.set(lock.row + FIELD.handle, CLOSED);
    } else this.#unlock(file, handle);
    this.#changed(handle.node, file);
  }

  /** A mapping would have kept the kernel from forgetting it. */
  forgotten(node: Node): void {
    const file = this.#files.size === 0 ? undefined : this.#files.get(node.id);
    if (!file) return;
    file.closed.endAll();
    this.#changed(node.id, file);
  }

  work(): void {
    if (this.#watched.size > 0) this.#readEvents();
    if (this.#recentlyClosed.size > 0 && !this.#volume.kernel.hasRequests()) this.#recentlyClosed.clear();
  }
}
