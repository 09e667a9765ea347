/** The directory that holds a mount's real memory. */
import { attempt, explained, SystemError } from "../../sys/base/errno.ts";
import { close, open, sleep, tryLock } from "../../sys/files/io.ts";
import { detachedMount, MOUNT_ATTR, type Parameters, reconfigure } from "../../sys/files/mounts.ts";
import { ensureDirectoryAt, listAt, removeTreeAt, unlinkAt } from "../../sys/files/names.ts";
import { fstatfs } from "../../sys/files/stat.ts";
import { makePrivateDirectory, type PrivateDirectory } from "./private_directory.ts";
import { AT, O } from "../../sys/runtime/constants.ts";
import { CONTROL, DEFAULT_ROOT } from "../protocol/layout.ts";
import { canMark, openMetadata } from "./metadata.ts";

/**
 * - `tmpfs`: a filesystem of the mount's own, which nothing else can fill.
 * - `directory`: a private directory in /dev/shm, for a user who may not make a tmpfs.
 * - `backing`: the user's directory, which others may change.
 */
export type StoreKind = "tmpfs" | "directory" | "backing";

/** Below the metadata directory: what lasts only as long as one mount. */
export const RUN_DIRECTORY = "run";

/** Plain data, so that it can pass to another process with its descriptors. */
export interface Store {
  readonly kind: StoreKind;
  readonly fd: number;
  /** Its `.mmapfs`. In a backing directory, others may be able to give that name to something else. */
  readonly metadata: number;
  /** A backing directory had no metadata before. */
  readonly isNew?: boolean;
  /** A private directory's place, and the descriptor that locks it. */
  readonly home?: PrivateDirectory;
}

export interface StoreOptions {
  readonly backing?: string;
  readonly size: number;
  readonly reserve: boolean;
  readonly freeze: string;
  readonly huge: string;
  readonly mpol?: string;
  readonly noswap: boolean;
  readonly inode32: boolean;
  readonly access_times: "relatime" | "noatime" | "strictatime";
  readonly nodiratime: boolean;
}

export function descriptorsOf({ fd, metadata, home }: Store): number[] {
  return [fd, metadata, ...home ? [home.parent, home.lock] : []];
}

/** Removes what must not outlive the mount. `unused` says that the mount never came up. */
export function discardStore({ kind, fd, metadata, isNew, home }: Store, unused: boolean): void {
  if (home) removeTreeAt(home.parent, home.name);
  else if (kind === "backing" && unused && isNew) {
    for (const name of listAt(metadata, ".")) removeTreeAt(metadata, name);
    unlinkAt(fd, CONTROL, AT.REMOVEDIR);
  } else if (kind === "backing" && !unused) removeTreeAt(metadata, RUN_DIRECTORY);
  close(fd);
}

/** A supervisor lets go of the lock a moment after its mount has gone. */
const LOCK = { tries: 50, pauseMilliseconds: 20 } as const;

export function openBackingDirectory(path: string): number {
  return explained(`use ${path} as backing`, () => open(path, O.RDONLY | O.DIRECTORY), {
    ENOENT: "there is no such directory; create it first",
    ENOTDIR: "it is not a directory; name one",
    EACCES: "permission denied; choose a directory that you can read and write",
  });
}

function openBacking(path: string, freezes: boolean): Store {
  const [what, fd] = [`use ${path} as backing`, openBackingDirectory(path)];
  const refuse = (why: string) => new SystemError("EINVAL", `Cannot ${what}: ${why}`);
  for (let tries = 1; !tryLock(fd); tries++) {
    if (tries === LOCK.tries) throw refuse("another mmapfs server is already using it; unmount that first");
    sleep(LOCK.pauseMilliseconds);
  }
  if (freezes && !fstatfs(fd).keepsAccessTimes) {
    throw refuse("it is mounted noatime, and freeze needs access times to see mappings; remount it with relatime");
  }
  const store: Store = { kind: "backing", fd, ...openMetadata(fd, path) };
  if (freezes && !canMark(store.metadata)) {
    discardStore(store, true);
    throw refuse("its filesystem has no extended attributes to keep frozen flags in; use another, or freeze=off");
  }
  return store;
}

/** A tmpfs that was made with no limit can never be given one. */
const tmpfsSize = (size: number) => size || Number.MAX_SAFE_INTEGER;

/** Changes the size of a tmpfs that counts for itself. */
export function resizeStore(fd: number, size: number): void {
  reconfigure(fd, { size: tmpfsSize(size) });
}

/**
 * Gives the root of a tmpfs that is mounted nowhere. `own` are further parameters. Undefined if this user may make
 * none.
 */
export function makeTmpfs(options: StoreOptions, own: Parameters, ownAttributes = 0): number | undefined {
  const { huge, mpol, noswap, inode32, access_times } = options;
  const parameters = { huge: huge !== "never" && huge.replace("-", "_"), mpol, noswap, ...own };
  const times = { relatime: 0, strictatime: MOUNT_ATTR.STRICTATIME, noatime: MOUNT_ATTR.NOATIME };
  const attributes = ownAttributes | times[access_times] | (options.nodiratime ? MOUNT_ATTR.NODIRATIME : 0);
  const make = (numbering: object) => () => detachedMount("tmpfs", { ...parameters, ...numbering }, attributes);
  // Linux 5.8 has neither option.
  const makeEither = () => attempt(make({ inode32, inode64: !inode32 }), "EINVAL") ?? make({})();
  return attempt(makeEither, "EPERM", "EACCES", "ENOSYS");
}

/** A reserving mount does its own counting, and a sparse one needs the kernel's. Freeze needs access times. */
function makeTmpfsStore(options: StoreOptions): Store | undefined {
  const { size, reserve, freeze, access_times } = options;
  const fd = makeTmpfs(
    freeze !== "off" && access_times === "noatime" ? { ...options, access_times: "relatime" } : options,
    { nr_inodes: 0, mode: "700", size: reserve ? 0 : tmpfsSize(size) },
  );
  return fd === undefined ? undefined : { kind: "tmpfs", fd, metadata: ensureDirectoryAt(fd, CONTROL) };
}

export const PRIVATE_PREFIX = ".mmapfs-store-";

/** The outer directory keeps other users out, whatever mode the mount's root is given. */
function makeDirectory(): Store {
  const cure = `it cannot be written; name another memory directory with --backing`;
  return explained(`make a store in ${DEFAULT_ROOT}`, () => {
    const home = makePrivateDirectory(DEFAULT_ROOT, PRIVATE_PREFIX);
    const fd = ensureDirectoryAt(home.lock, "objects");
    return { kind: "directory", fd, metadata: ensureDirectoryAt(fd, CONTROL), home };
  }, { ENOENT: cure, EACCES: cure, EROFS: cure });
}

export function openStore(options: StoreOptions): Store {
  const own = options.backing === undefined ? makeTmpfsStore(options) : undefined;
  if (own) return own;
  const demand = options.noswap ? "noswap" : options.mpol && "mpol";
  if (demand) {
    throw new SystemError(
      "EINVAL",
      `Cannot use ${demand}: it needs a tmpfs of the mount's own; mount as root and without backing, or leave it out`,
    );
  }
  return options.backing === undefined ? makeDirectory() : openBacking(options.backing, options.freeze !== "off");
}
