/**
 * The files of typed-memory pools. Each outermost pool is one file, allocated in full. A nested pool or an expression is
 * a window on those, with a file of its own that has no bytes, for its size, owner and mode.
 */
import { ALL_POOLS, typedName } from "../../shm/protocol/layout.ts";
import { formatSize } from "../../shm/protocol/units.ts";
import { explained, SystemError } from "../../sys/base/errno.ts";
import { chmod } from "../../sys/files/attributes.ts";
import { fallocate, ftruncate, openAt, pwrite, withFd } from "../../sys/files/io.ts";
import type { Stat } from "../../sys/files/stat.ts";
import { type Owner, self } from "../../sys/process/identity.ts";
import { pageSize, totalMemory } from "../../sys/process/memory.ts";
import { NAME_MAX, O } from "../../sys/runtime/constants.ts";
import { type Pool, Pools } from "../../vm/pools/pools.ts";
import type { Span } from "../../vm/ranges/range_tree.ts";
import { intersect, pagesIn, slice, union } from "../../vm/ranges/spans.ts";
import { LIMITS } from "../options/limits.ts";
import type { PoolOption } from "../options/pool_option.ts";
import type { Board } from "../state/board.ts";
import type { ObjectRecord } from "../state/objects.ts";
import type { Steps } from "../state/waiting.ts";

const DEFAULT_MODE = 0o666;

/** Where a driver keeps these files, each by the name that `typedName` gives. */
export interface PoolStore<File extends ObjectRecord> {
  /** A descriptor. */
  readonly directory: number;
  readonly files: ReadonlyMap<string, File>;
  /** Takes in a file that has been made in the directory. */
  adopt(name: string, fd: number): File;
  status(file: File): Pick<Stat, "mode" | "uid" | "gid" | "size">;
  setAccess(file: File, owner: Owner, mode: number): void;
  /** One that can write, and that the store closes. */
  descriptorOf(file: File): number;
}

/** A run of bytes in an outermost pool. */
export interface Piece<File = ObjectRecord> {
  readonly file: File;
  /** Which outermost pool. */
  readonly index: number;
  readonly offset: number;
  readonly length: number;
  readonly physical: number;
}

/** Makes an object a file whose memory is that of `pool`, or an ordinary one again. */
export function attachPool(board: Board, record: ObjectRecord, pool: Pool | undefined): void {
  record.pool = pool;
  if (pool) board.demand(record, record);
  else board.waive(record);
}

const isOutermost = ({ name }: Pick<Pool, "name">) => !name.includes("/");

let zeroes: Uint8Array | undefined;

export class PoolFiles<File extends ObjectRecord = ObjectRecord> {
  readonly pools: Pools;
  readonly #store: PoolStore<File>;
  readonly #board: Board;
  readonly #outermost: File[];

  /** With `isNew` it makes the files. Otherwise the store has them. */
  constructor(definitions: readonly PoolOption[], store: PoolStore<File>, board: Board, isNew: boolean) {
    this.#store = store;
    this.#board = board;
    this.pools = new Pools(definitions, pageSize());
    if (isNew) this.#makeAll(definitions);
    for (const [name, file] of store.files) attachPool(board, file, this.#resolve(name));
    this.#outermost = this.pools.all.filter(isOutermost).map(({ name }) => this.fileOf(name));
  }

  /** Where MAP_PHYS finds memory. What no nested pool covers comes first. */
  get physicalMemory(): Span[] {
    const pools = this.#outermost.map((file) => file.pool!);
    return [...pools.flatMap(({ ownSpans }) => ownSpans), ...union(pools.flatMap(({ spans }) => spans))];
  }

  #makeAll(definitions: readonly PoolOption[]): void {
    for (const { name, size, mode = DEFAULT_MODE, uid = self().uid, gid = self().gid } of definitions) {
      explained(`reserve ${formatSize(size)} for pool ${name}`, () => {
        if (this.pools.pages * pageSize() >= totalMemory()) throw new SystemError("ENOSPC");
        this.#store.setAccess(this.#makeFile(this.pools.resolve(name)!, isOutermost({ name })), { uid, gid }, mode);
      }, {
        ENOSPC:
          "there is not that much memory, or room in /dev/shm (which is in TMPDIR where nothing can be mounted); make the pool smaller",
        ENOTSUP: "the filesystem that would hold it cannot reserve space; use a tmpfs",
        EPERM: "only root can give it away; leave out uid and gid",
        EINVAL: "this user namespace has no such id; leave out uid and gid",
      });
    }
  }

  #makeFile(pool: Pool, holdsMemory: boolean): File {
    const [name, size] = [typedName(pool.name), pagesIn(pool.spans) * pageSize()];
    return withFd(openAt(this.#store.directory, name, O.RDWR | O.CREAT, 0o600), (fd) => {
      // Whatever umask the last caller had.
      chmod(fd, 0o600);
      ftruncate(fd, size);
      if (holdsMemory) fallocate(fd, 0, 0, size);
      const file = this.#store.adopt(name, fd);
      attachPool(this.#board, file, pool);
      return file;
    });
  }

  fileOf(name: string): File {
    return this.#store.files.get(typedName(name))!;
  }

  /** The expression for all the pools would be too long for a file's name. */
  #resolve(name: string): Pool | undefined {
    if (name !== ALL_POOLS) return this.pools.resolve(typedName(name));
    const all = this.pools.resolve(this.pools.all.filter(isOutermost).map((pool) => pool.name).join("|"));
    return all && all.parts.length > 1 ? { ...all, name } : all;
  }

  /** Looks up what `typedName` wrote, `#N` for an outermost pool, or ALL_POOLS. */
  lookup(name: string): File | undefined {
    if (/^#\d+$/.test(name)) return this.#outermost[Number(name.slice(1))];
    const [store, pool] = [this.#store, this.#resolve(name)];
    if (!pool || pool.parts.length === 1) return pool && this.fileOf(pool.name);
    if (pool.name.length > NAME_MAX) throw new SystemError("ENAMETOOLONG");
    let file = store.files.get(typedName(pool.name));
    if (!file && store.files.size >= this.pools.all.length + LIMITS.poolExpressions) throw new SystemError("ENFILE");
    if (!file || store.status(file).size === 0) file = this.#makeFile(pool, false);
    // An expression allows no more than each of its parts does. The kernel checks those again when they are mapped.
    const [first, ...others] = pool.parts.map((part) => store.status(this.fileOf(part)));
    const everyone = (mode: number) => (mode & mode >> 3 & mode >> 6 & 7) * 0o111;
    const allowed = ({ mode, uid, gid }: typeof others[number]) =>
      uid === first!.uid && gid === first!.gid ? mode : everyone(mode);
    store.setAccess(file, first!, others.reduce((mode, other) => mode & allowed(other), first!.mode & 0o777));
    return file;
  }

  isWindow(file: File): boolean {
    return file.pool !== undefined && !this.#outermost.includes(file);
  }

  pieces(spans: readonly Span[]): Piece<File>[] {
    const page = pageSize();
    const pieces: Piece<File>[] = [];
    for (const span of spans) {
      const ofSpan = this.#outermost.flatMap((file, index) =>
        intersect([span], file.pool!.spans).map(({ start, end }) => {
          const offset = (start - file.pool!.spans[0]!.start) * page;
          return { file, index, offset, length: (end - start) * page, physical: start * page };
        })
      );
      pieces.push(...ofSpan.sort((a, b) => a.physical - b.physical));
    }
    return pieces;
  }

  /** Where some bytes of a window are, as far as it reaches. */
  piecesOfRange(window: Pool, offset: number, length: number): Piece<File>[] {
    let [skip, rest] = [offset % pageSize(), length];
    const spans = slice(window.spans, Math.floor(offset / pageSize()), Math.ceil((skip + length) / pageSize()));
    return this.pieces(spans).map((whole) => {
      const piece = { ...whole, offset: whole.offset + skip, length: Math.min(rest, whole.length - skip) };
      rest -= piece.length;
      skip = 0;
      return piece;
    });
  }

  *zero(pieces: readonly Piece<File>[]): Steps {
    zeroes ??= new Uint8Array(LIMITS.transfer);
    for (const { file, offset, length } of pieces) {
      for (let done = 0; done < length; yield) {
        done += pwrite(this.#store.descriptorOf(file), zeroes.subarray(0, length - done), offset + done);
      }
    }
  }
}
