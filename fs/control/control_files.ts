import { CONTROL } from "../../shm/protocol/layout.ts";
import { SystemError } from "../../sys/base/errno.ts";
import { decode, encode } from "../../sys/base/text.ts";
import type { Stat } from "../../sys/files/stat.ts";
import { O, S } from "../../sys/runtime/constants.ts";
import { LIMITS } from "../options/limits.ts";
import type { Handle } from "../state/handles.ts";
import {
  type AttributeChanges,
  type Caller,
  type Entry,
  IO_MODE,
  type NodeId,
  type Opened,
} from "../state/requests.ts";
import { Postpone, type Steps, waitOnce } from "../state/waiting.ts";
import type { Subsystems } from "../subsystems.ts";
import { buildControlTree, type ControlNode, FIRST_CONTROL_ID } from "./control_tree.ts";

export const isControl = (id: NodeId): boolean => id >= FIRST_CONTROL_ID;

/** The most bytes of half-read files to keep. Beyond it, the oldest is written afresh when its reader goes on. */
const SNAPSHOT_BYTES = 64 * 2 ** 20;
const LIFE_SECONDS = 86400;

/** The operations on the control files. A reader sees a file as it was when it read offset 0. */
export class ControlFiles {
  readonly #subsystems: Subsystems;
  readonly #nodes: ControlNode[];
  readonly #snapshots = new Map<Handle, Uint8Array>();
  /** Those whose next read has been waiting for its snapshot. */
  readonly #awaited = new WeakSet<Handle>();
  #snapshotBytes = 0;
  readonly #born = { sec: Math.floor(Date.now() / 1000), nsec: 0 };

  constructor(subsystems: Subsystems) {
    this.#subsystems = subsystems;
    this.#nodes = buildControlTree(subsystems);
  }

  get root(): ControlNode {
    return this.#nodes[0]!;
  }

  get(id: NodeId): ControlNode {
    const node = this.#nodes[id - FIRST_CONTROL_ID];
    if (!node) throw new SystemError("ESTALE");
    return node;
  }

  entry({ id, type, permissions, target }: ControlNode): Entry {
    const time = this.#born;
    const stat: Stat = {
      ...this.#subsystems.volume.owners.server,
      dev: 0,
      ino: id,
      mode: type | permissions,
      nlink: 1,
      rdev: 0,
      size: target?.length ?? 0,
      blocks: 0,
      atime: time,
      mtime: time,
      ctime: time,
      birth: 0,
    };
    return { id, stat, nameLife: LIFE_SECONDS, statLife: LIFE_SECONDS };
  }

  /** Only what a shell's `>` does is allowed, and that changes nothing. */
  setAttributes(node: ControlNode, { mode, uid, gid }: AttributeChanges): Entry {
    if (!node.write || (mode ?? uid ?? gid) !== undefined) throw new SystemError("EPERM");
    return this.entry(node);
  }

  open(node: ControlNode, flags: number, caller: Caller): Opened {
    if (node.type !== S.IFREG) throw new SystemError("EISDIR");
    if ((flags & O.ACCMODE) !== O.RDONLY && !node.write) throw new SystemError("EACCES");
    const { handles, options } = this.#subsystems.volume;
    const handle = handles.add(node.id, IO_MODE.UNCACHED, flags, caller, options.qshrmemctl);
    this.#subsystems.makers.opened(handle);
    return { handle: handle.id, mode: IO_MODE.UNCACHED, backingId: 0, keepsCache: false };
  }

  /** It is written for the user who opened the file, not for whoever reads through that descriptor. */
  snapshot(handle: Handle, caller: Caller, afresh: boolean): Uint8Array {
    const kept = this.#snapshots.get(handle);
    if (kept && (!afresh || this.#awaited.delete(handle))) return kept;
    this.#forget(handle);
    for (const oldest of this.#snapshots.keys()) {
      if (this.#snapshotBytes <= SNAPSHOT_BYTES) break;
      this.#forget(oldest);
    }
    const done = this.#subsystems.volume.tasks.begin(this.#write(handle, { ...caller, uid: handle.uid }));
    if (!done) return this.#snapshots.get(handle)!;
    this.#awaited.add(handle);
    throw new Postpone(done);
  }

  *#write(handle: Handle, reader: Caller): Steps {
    const document = this.get(handle.node).read?.(reader) ?? "";
    const bytes = encode(typeof document === "string" ? document : yield* document);
    this.#forget(handle);
    this.#snapshots.set(handle, bytes);
    this.#snapshotBytes += bytes.length;
  }

  #forget(handle: Handle): void {
    this.#snapshotBytes -= this.#snapshots.get(handle)?.length ?? 0;
    this.#snapshots.delete(handle);
  }

  read(handle: Handle, into: Uint8Array, offset: number, afresh: boolean, caller: Caller): number {
    const part = this.snapshot(handle, caller, afresh).subarray(offset, offset + into.length);
    into.set(part);
    return part.length;
  }

  /** Each write is a whole change. The events file says why one was refused. */
  write(handle: Handle, bytes: Uint8Array, caller: Caller): number {
    const { write } = this.get(handle.node);
    if (!write || !handle.writable) throw new SystemError("EBADF");
    if (bytes.length > LIMITS.optionsText) throw new SystemError("EFBIG");
    try {
      write(decode(bytes), caller);
      return bytes.length;
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      const reason = { name: "options", errno: error.code, manual: "mmapfs", when: error.message.slice(0, 500) };
      throw this.#subsystems.volume.events.refuse(caller, `/${CONTROL}/${this.get(handle.node).name}`, "write", reason);
    }
  }

  /** An fsync of a control file brings every store that is still in the kernel's cache to the store. */
  sync(caller: Caller): void {
    if (!this.#subsystems.isPrivileged(caller)) return;
    const { volume: { kernel }, openFiles: { cached } } = this.#subsystems;
    // One at a time, so that other work on the cache can come between.
    const writeBack = async () => {
      for (const node of [...cached]) await kernel.expireData(node.id, 0, 0);
    };
    waitOnce(caller, () => cached.size > 0 && writeBack());
  }

  release(handle: Handle): void {
    this.#forget(handle);
    this.#subsystems.makers.released(handle);
    this.#subsystems.holds.release(handle);
    this.#subsystems.volume.handles.remove(handle);
  }
}
