import { type Session, Table } from "../../shm/store/session.ts";
import { fieldsOf } from "../../shm/store/session_layout.ts";
import { SystemError } from "../../sys/base/errno.ts";
import { O } from "../../sys/runtime/constants.ts";
import { type Caller, type HandleId, IO_MODE, type IoMode, type NodeId } from "./requests.ts";

const FIELD = fieldsOf("handles");

/** One open file. */
export class Handle {
  readonly id: HandleId;
  readonly row: number;
  readonly node: NodeId;
  readonly mode: IoMode;
  readonly readable: boolean;
  readonly writable: boolean;
  /** Who opened it. */
  readonly uid: number;
  /** The value that it was opened under. */
  readonly qshrmemctl: number;
  /** Freeze needs to see its opener's mappings, and cannot. */
  isUnseen = false;
  readonly #session: Session;

  constructor(session: Session, row: number, id: HandleId) {
    this.#session = session;
    this.row = row;
    this.id = id;
    this.node = session.get(row + FIELD.node);
    this.mode = session.get(row + FIELD.mode) as IoMode;
    this.readable = session.get(row + FIELD.access) === O.RDONLY || session.get(row + FIELD.access) === O.RDWR;
    this.writable = session.get(row + FIELD.access) === O.WRONLY || session.get(row + FIELD.access) === O.RDWR;
    this.uid = session.get(row + FIELD.uid);
    this.qshrmemctl = session.get(row + FIELD.qshrmemctl);
  }

  get isPassthrough(): boolean {
    return this.mode === IO_MODE.PASSTHROUGH || this.mode === IO_MODE.PASSTHROUGH_ALL;
  }

  get writesUnseen(): boolean {
    return this.writable && this.mode === IO_MODE.PASSTHROUGH_ALL;
  }

  /** The thread that opened it, or for a hold the process that made it. 0 if it is not known. */
  get pid(): number {
    return this.#session.get(this.row + FIELD.pid);
  }

  set pid(pid: number) {
    this.#session.set(this.row + FIELD.pid, pid);
  }

  /** The flag of posix_typed_mem_open. */
  get tflag(): number {
    return this.#session.get(this.row + FIELD.tflag);
  }

  set tflag(tflag: number) {
    this.#session.set(this.row + FIELD.tflag, tflag);
  }

  /** For a hold, what a client must show to name it. Otherwise 0. */
  get secret(): number {
    return this.#session.get(this.row + FIELD.secret);
  }

  set secret(secret: number) {
    this.#session.set(this.row + FIELD.secret, secret);
  }
}

export class Handles {
  readonly #session: Session;
  readonly #table: Table;
  readonly #byId: (Handle | undefined)[] = [];
  size = 0;

  constructor(session: Session) {
    this.#session = session;
    this.#table = new Table(session, "handles", "open files");
    for (const row of this.#table.load()) this.#register(row);
  }

  #register(row: number): Handle {
    const handle = new Handle(this.#session, row, this.#table.indexOf(row) + 1);
    this.size++;
    return this.#byId[handle.id] = handle;
  }

  add(node: NodeId, mode: IoMode, flags: number, caller: Caller, qshrmemctl: number): Handle {
    return this.#register(this.#table.add(node, mode, flags & O.ACCMODE, caller.uid, caller.pid, qshrmemctl));
  }

  find(id: HandleId): Handle | undefined {
    return this.#byId[id];
  }

  get(id: HandleId): Handle {
    const handle = this.#byId[id];
    if (!handle) throw new SystemError("EBADF");
    return handle;
  }

  all(): Handle[] {
    return this.#byId.filter((handle) => handle !== undefined);
  }

  remove(handle: Handle): void {
    this.size--;
    this.#byId[handle.id] = undefined;
    this.#table.remove(handle.row);
  }
}
