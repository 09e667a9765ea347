import { attempt, explained, SystemError } from "../../sys/base/errno.ts";
import { pause, sleep } from "../../sys/files/io.ts";
import { listAt, unlinkAt } from "../../sys/files/names.ts";
import { fstat, lstat, type Stat } from "../../sys/files/stat.ts";
import { AT, BLOCK_SIZE, S } from "../../sys/runtime/constants.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { DEFAULT_ROOT } from "../protocol/layout.ts";
import { formatSize } from "../protocol/units.ts";
import { byteCount, fileName } from "./checks.ts";
import type { Mapping, WaitOptions } from "./mapping.ts";
import { createObject, mapObject, openObject, resizeObject } from "./object_files.ts";
import { OwnedFd } from "./owned_fd.ts";

/** Where objects live. */
export interface RootOptions {
  /** A directory, such as an mmapfs mount. Default `/dev/shm`. */
  root?: string;
}

/** How to create an object. */
export interface CreateOptions extends RootOptions {
  /** Its permissions, exactly: the umask does not apply. Default `0o600`. */
  mode?: number;
}

/** How to open a queue, a channel or a mutex. */
export interface ObtainOptions extends CreateOptions {
  /** Whether to make it if it is missing. Default true; with false, that is ENOENT. */
  create?: boolean;
}

/** How to open an object. */
export interface OpenOptions extends RootOptions {
  /** Its mappings are then read-only, unless they are private. */
  readOnly?: boolean;
}

/** Which part of an object to map, and how. */
export interface MapOptions {
  /** In bytes, at any alignment. Default 0. */
  offset?: number | bigint;
  /** Default: to the end. */
  length?: number | bigint;
  /** Writes stay in this mapping. */
  private?: boolean;
  /** Writes never reach the object. */
  readOnly?: boolean;
  /** Its views are on a SharedArrayBuffer, so they can be posted to a worker. At most 4 GiB. */
  sharedBuffer?: boolean;
}

/** An object's status. */
export interface SharedMemoryStat {
  /** With its slash, as in `/frames`. */
  readonly name: string;
  /** In bytes. */
  readonly size: number;
  /** The bytes of memory that it takes. */
  readonly resident: number;
  /** Its permission bits. */
  readonly mode: number;
  /** Its owner. */
  readonly uid: number;
  /** Its group. */
  readonly gid: number;
  /** When it was last written or resized. */
  readonly modified: Date;
}

const CAUSES = {
  ENOENT: "there is no such object",
  EEXIST: "it exists already; open it, or use openOrCreate",
  ELOOP: "it is a symbolic link",
};
const LONGEST_PAUSE_MILLISECONDS = 20;

/** How long a peer may take between making an object and making it usable. */
const PEER_PATIENCE_MILLISECONDS = 2000;

/** Blocks until a peer has finished making an object, or for a bounded time. */
export function awaitPeer(isReady: () => boolean): void {
  const deadline = runtime.now() + PEER_PATIENCE_MILLISECONDS;
  for (let interval = 1; !isReady(); interval = Math.min(2 * interval, LONGEST_PAUSE_MILLISECONDS)) {
    if (runtime.now() > deadline) return;
    sleep(interval);
  }
}

const pathOf = (name: string, { root = DEFAULT_ROOT }: RootOptions) => `${root}/${fileName(name)}`;

function describe(name: string, { size, blocks, mode, uid, gid, mtime }: Stat): SharedMemoryStat {
  const modified = new Date(mtime.sec * 1000 + mtime.nsec / 1e6);
  return {
    name: `/${fileName(name)}`,
    size,
    resident: blocks * BLOCK_SIZE,
    mode: mode & S.PERMISSIONS,
    uid,
    gid,
    modified,
  };
}

/**
 * A POSIX shared-memory object: the same one that `shm_open` gives C and Python, holding your bytes only.
 * It needs no mount and no root. On an mmapfs mount it gets that mount's rules. A failure throws a
 * {@linkcode SystemError}. On Deno it needs `--allow-ffi`.
 *
 * @example
 * ```ts
 * import assert from "node:assert";
 * import { SharedMemory } from "mmapfs";
 *
 * const shm = SharedMemory.create("/frames-example", 1 << 20);
 * const map = shm.map();
 * map.bytes[0] = 42;
 *
 * const same = SharedMemory.open("/frames-example", { readOnly: true });
 * const view = same.map({ length: 1 });
 * assert.equal(view.bytes[0], 42);
 * SharedMemory.unlink("/frames-example");
 * ```
 */
export class SharedMemory {
  /** As it was given. */
  readonly name: string;
  /** Whether it was opened for reading only. */
  readonly readOnly: boolean;
  readonly #root: string;
  readonly #file: OwnedFd;
  /** Its last status, by which it is known after `close`. */
  #seen: Stat | undefined;

  private constructor(name: string, fd: number, { root = DEFAULT_ROOT, readOnly = false }: OpenOptions) {
    this.name = name;
    this.readOnly = readOnly;
    this.#root = root;
    this.#file = new OwnedFd(fd);
  }

  /**
   * Makes a zeroed object with its space reserved. The name appears only once it has its size. EEXIST if it is taken.
   */
  static create(name: string, size: number | bigint, options: CreateOptions = {}): SharedMemory {
    return SharedMemory.#create(name, size, options);
  }

  static #create(name: string, size: number | bigint, options: CreateOptions, head?: Uint8Array): SharedMemory {
    const { root = DEFAULT_ROOT, mode = 0o600 } = options;
    const create = () =>
      createObject(
        root,
        pathOf(name, { root }),
        byteCount("size", size, 1),
        byteCount("mode", mode) & S.PERMISSIONS,
        head,
      );
    return new SharedMemory(
      name,
      explained(`create ${name}`, create, { ...CAUSES, ENOENT: `there is no directory ${root}` }),
      { root },
    );
  }

  /** Opens an object. ENOENT if there is none. */
  static open(name: string, options: OpenOptions = {}): SharedMemory {
    const open = () => openObject(pathOf(name, options), options.readOnly ?? false);
    return new SharedMemory(name, explained(`open ${name}`, open, CAUSES), options);
  }

  /** Opens an object, or creates it. It waits 2 s for a peer to size one. EINVAL if it exists with another size. */
  static openOrCreate(name: string, size: number | bigint, options: CreateOptions = {}): SharedMemory {
    const shm = SharedMemory.obtain(name, size, options);
    const actual = shm.size;
    if (actual === Number(size)) return shm;
    shm.close();
    throw new SystemError(
      "EINVAL",
      `Cannot open ${name} with ${size} bytes: it exists with ${actual}; open it as it is, or unlink it`,
    );
  }

  /** @internal Opens an object of any size, or creates one that begins with `head`. */
  static obtain(name: string, size: number | bigint, options: ObtainOptions, head?: Uint8Array): SharedMemory {
    const { root, create = true } = options;
    for (;;) {
      const made = create && attempt(() => SharedMemory.#create(name, size, options, head), "EEXIST");
      if (made) return made;
      const found = create ? SharedMemory.#openIfThere(name, { root }) : SharedMemory.open(name, { root });
      if (!found) continue;
      const isUnlinked = () => found.#status().nlink === 0;
      awaitPeer(() => found.size > 0 || isUnlinked());
      if (found.size > 0 || !isUnlinked()) return found;
      found.close();
    }
  }

  static #openIfThere(name: string, options: OpenOptions): SharedMemory | undefined {
    return attempt(() => SharedMemory.open(name, options), "ENOENT");
  }

  /** Opens an object once it exists and has a size. ETIMEDOUT if `timeout` passes first. */
  static async waitFor(
    name: string,
    { timeout = Infinity, signal, ...options }: OpenOptions & WaitOptions = {},
  ): Promise<SharedMemory> {
    const deadline = performance.now() + timeout;
    for (let interval = 1;; interval = Math.min(2 * interval, LONGEST_PAUSE_MILLISECONDS)) {
      signal?.throwIfAborted();
      const found = SharedMemory.#openIfThere(name, options);
      if (found && found.size > 0) return found;
      found?.close();
      if (!(performance.now() < deadline)) {
        throw new SystemError("ETIMEDOUT", `Cannot open ${name}: it did not appear within ${timeout} ms`);
      }
      await pause(interval);
    }
  }

  /** Removes a name. The memory lasts until its last mapping is closed. */
  static unlink(name: string, options: RootOptions = {}): void {
    explained(`unlink ${name}`, () => unlinkAt(AT.FDCWD, pathOf(name, options)), CAUSES);
  }

  /** An object's status, by name. */
  static stat(name: string, options: RootOptions = {}): SharedMemoryStat {
    return explained(`stat ${name}`, () => {
      const stat = lstat(pathOf(name, options));
      if (!stat) throw new SystemError("ENOENT");
      return describe(name, stat);
    }, CAUSES);
  }

  /** Every object, in order of name. */
  static list({ root = DEFAULT_ROOT }: RootOptions = {}): SharedMemoryStat[] {
    return explained(`list ${root}`, () =>
      listAt(AT.FDCWD, root).sort().flatMap((name) => {
        const stat = lstat(`${root}/${name}`);
        return stat && (stat.mode & S.IFMT) === S.IFREG ? [describe(name, stat)] : [];
      }));
  }

  /** Its size now, in bytes. */
  get size(): number {
    return this.stat().size;
  }

  /** Whether `close` has been called. */
  get closed(): boolean {
    return this.#file.closed;
  }

  /** Its status now. */
  stat(): SharedMemoryStat {
    return explained(`stat ${this.name}`, () => describe(this.name, this.#status()));
  }

  #status(): Stat {
    return this.#seen = fstat(this.#file.fd);
  }

  /** Sets its size, and reserves what it gains. EBUSY if that would cut a mapping of this process. */
  resize(size: number | bigint): void {
    const bytes = explained(`resize ${this.name}`, () => byteCount("size", size));
    explained(`resize ${this.name} to ${formatSize(bytes)}`, () => {
      if (this.readOnly) throw new SystemError("EINVAL", "it was opened read-only");
      resizeObject(this.#file.fd, bytes);
    });
  }

  /** Maps it, or a window of it. ENXIO if that runs past its end. The mapping outlives `close`. */
  map(options: MapOptions = {}): Mapping {
    const { offset = 0, length, private: isPrivate = false, readOnly = this.readOnly && !isPrivate } = options;
    return explained(`map ${this.name}`, () => {
      const sharing = isPrivate ? "private" : readOnly ? "read-only" : "shared";
      if (sharing === "shared" && this.readOnly) throw new SystemError("EACCES", "it was opened read-only");
      return mapObject(this.#file.fd, this.#status(), {
        name: this.name,
        root: this.#root,
        offset: byteCount("offset", offset),
        length,
        sharing,
        sharedBuffer: options.sharedBuffer,
      });
    });
  }

  /** @internal Maps its first `length` bytes, and then once more those from `ringFrom` on. */
  mapRing(ringFrom: number, length: number): Mapping {
    const request = { name: this.name, root: this.#root, offset: 0, length, sharing: "shared", ringFrom } as const;
    return mapObject(this.#file.fd, this.#status(), request);
  }

  /** Removes its name. ENOENT if it has lost it, even where a newer object has that name now. */
  unlink(): void {
    explained(`unlink ${this.name}`, () => {
      const [own, named] = [this.#seen ?? this.#status(), lstat(pathOf(this.name, { root: this.#root }))];
      if (named && (named.dev !== own.dev || named.ino !== own.ino || named.birth !== own.birth)) {
        throw new SystemError("ENOENT", "it was unlinked already, and a newer object has its name");
      }
    });
    SharedMemory.unlink(this.name, { root: this.#root });
  }

  /** Closes the descriptor. A second call does nothing. */
  close(): void {
    if (!this.closed && !this.#seen) attempt(() => this.#status());
    this.#file.close();
  }

  /** What `using` calls. */
  [Symbol.dispose](): void {
    this.close();
  }
}
