/**
 * The server's state that the store cannot give back after a crash, in memory that the supervisor keeps alive.
 * Changes made for a request go through an undo log, so that the next server can take that request from the top.
 */
import { SystemError } from "../sys/errno.ts";
import { ftruncate } from "../sys/io.ts";
import { MAP, memoryFile, mmap, PROT } from "../sys/memory.ts";
import { runtime } from "../sys/runtime.ts";

const CELL = Float64Array.BYTES_PER_ELEMENT;
const CELLS = 2 ** 26;
const LOG_ENTRIES = 2 ** 20;

/** Where the part of the file starts that is not mapped, and is free for pread and pwrite. */
export const SPILL_OFFSET = CELLS * CELL;

/** Makes the memory. It is sparse: only what is used costs anything. */
export function createSession(): number {
  const fd = memoryFile("mmapfs-session");
  ftruncate(fd, SPILL_OFFSET);
  return fd;
}

/** Every server claims the same cells, because it claims them in the same order. */
export class Session {
  readonly fd: number;
  readonly cells: Float64Array;
  #claimed = 0;
  readonly #logLength: number;
  readonly #log: number;
  #logging = false;

  constructor(fd: number) {
    this.fd = fd;
    const address = mmap(0, SPILL_OFFSET, PROT.READ | PROT.WRITE, MAP.SHARED, fd, 0);
    this.cells = new Float64Array(runtime.view(address, SPILL_OFFSET));
    this.#logLength = this.claim(1);
    this.#log = this.claim(2 * LOG_ENTRIES);
  }

  /** Gives the index of the first of `count` cells. They are 0 in a new session. */
  claim(count: number): number {
    if (this.#claimed + count > CELLS) throw new Error("Broken invariant: the session is too small");
    return (this.#claimed += count) - count;
  }

  claimBytes(length: number): Uint8Array {
    return new Uint8Array(this.cells.buffer, this.claim(Math.ceil(length / CELL)) * CELL, length);
  }

  get(cell: number): number {
    return this.cells[cell]!;
  }

  /** A change that `rollBack` undoes, if it is made between `begin` and `commit`. */
  set(cell: number, value: number): void {
    const { cells } = this;
    const length = cells[this.#logLength]!;
    if (this.#logging && length < 2 * LOG_ENTRIES) {
      cells[this.#log + length] = cell;
      cells[this.#log + length + 1] = cells[cell]!;
      cells[this.#logLength] = length + 2;
    }
    cells[cell] = value;
  }

  begin(): void {
    this.#logging = true;
  }

  commit(): void {
    this.#logging = false;
    this.cells[this.#logLength] = 0;
  }

  rollBack(): void {
    const { cells } = this;
    for (let at = this.#log + cells[this.#logLength]! - 2; at >= this.#log; at -= 2) cells[cells[at]!] = cells[at + 1]!;
    this.commit();
  }
}

/** Rows of numbers in a session. A row is named by the index of its first cell, to which a field's index is added. */
export class Table {
  readonly #session: Session;
  readonly #what: string;
  readonly #width: number;
  readonly #capacity: number;
  readonly #highWater: number;
  readonly #base: number;
  readonly #free: number[] = [];

  /** Each row has `fields` cells, and before them one that says it is in use. */
  constructor(session: Session, what: string, fields: number, capacity: number) {
    this.#session = session;
    this.#what = what;
    this.#width = fields + 1;
    this.#capacity = capacity;
    this.#highWater = session.claim(1);
    this.#base = session.claim(this.#width * capacity) + 1;
  }

  /** The rows that an earlier server left. Call it once, after any roll-back and before `add`. */
  load(): number[] {
    const used: number[] = [];
    for (let index = 0; index < this.#session.get(this.#highWater); index++) {
      const row = this.#base + index * this.#width;
      (this.#session.get(row - 1) ? used : this.#free).push(row);
    }
    return used;
  }

  /** A small number that no other row in use has. */
  indexOf(row: number): number {
    return (row - this.#base) / this.#width;
  }

  /** Fields that are not given are 0. */
  add(...values: number[]): number {
    const session = this.#session;
    let row = this.#free.pop();
    if (row === undefined) {
      const index = session.get(this.#highWater);
      if (index === this.#capacity) {
        throw new SystemError("ENFILE", `the mount has its limit of ${index} ${this.#what}`);
      }
      session.set(this.#highWater, index + 1);
      row = this.#base + index * this.#width;
    }
    for (let field = 0; field < this.#width - 1; field++) session.set(row + field, values[field] ?? 0);
    session.set(row - 1, 1);
    return row;
  }

  remove(row: number): void {
    this.#session.set(row - 1, 0);
    this.#free.push(row);
  }
}
