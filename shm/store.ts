/** The directory that holds a mount's real memory. */
import { AT, O } from "../sys/constants.ts";
import { attempt, explained, SystemError } from "../sys/errno.ts";
import { randomToken, self } from "../sys/identity.ts";
import { close, open, tryLock, withFd } from "../sys/io.ts";
import { detachedTmpfs } from "../sys/mounts.ts";
import { ensureDirectoryAt, listAt, mkdirAt, openDirectoryAt, removeTreeAt, unlinkAt } from "../sys/names.ts";
import { fstat, fstatfs } from "../sys/stat.ts";
import { CONTROL, DEFAULT_ROOT } from "./layout.ts";
import { canMark, openMetadata } from "./metadata.ts";

/**
 * - `tmpfs`: a filesystem of the mount's own, which nothing else can fill.
 * - `directory`: a private directory in /dev/shm, for a user who may not make a tmpfs.
 * - `backing`: the user's directory, which others may change.
 */
export type StoreKind = "tmpfs" | "directory" | "backing";

/** Below the metadata directory: what lasts only as long as one mount. */
export const RUN_DIRECTORY = "run";

export interface Store {
  readonly kind: StoreKind;
  readonly fd: number;
  /** Its `.mmapfs`. In a backing directory, others may be able to give that name to something else. */
  readonly metadata: number;
  /** Removes what must not outlive the mount. `unused` says that the mount never came up. */
  discard(unused: boolean): void;
}

export interface StoreOptions {
  readonly backing: string | undefined;
  readonly size: number;
  readonly reserve: boolean;
  readonly freezes: boolean;
}

function openBacking(path: string, freezes: boolean): Store {
  const what = `use ${path} as backing`;
  const fd = explained(what, () => open(path, O.RDONLY | O.DIRECTORY), {
    ENOENT: "there is no such directory; create it first",
    ENOTDIR: "it is not a directory; name one",
    EACCES: "permission denied; choose a directory that you can read and write",
  });
  const refuse = (why: string) => new SystemError("EINVAL", `Cannot ${what}: ${why}`);
  if (!tryLock(fd)) throw refuse("another mmapfs server is already using it; unmount that first");
  if (freezes && !fstatfs(fd).keepsAccessTimes) {
    throw refuse("it is mounted noatime, and freeze needs access times to see mappings; remount it with relatime");
  }
  const { metadata, isNew } = openMetadata(fd, path);
  const discard = (unused: boolean) => {
    if (!unused) removeTreeAt(metadata, RUN_DIRECTORY);
    else if (isNew) {
      for (const name of listAt(metadata, ".")) removeTreeAt(metadata, name);
      unlinkAt(fd, CONTROL, AT.REMOVEDIR);
    }
    close(fd);
  };
  if (freezes && !canMark(metadata)) {
    discard(true);
    throw refuse("its filesystem has no extended attributes to keep frozen flags in; use another, or freeze=off");
  }
  return { kind: "backing", fd, metadata, discard };
}

/** A reserving mount does its own counting. A sparse one needs the kernel's, and small pages to stay sparse. */
function makeTmpfs({ size, reserve }: StoreOptions): Store | undefined {
  const options = { nr_inodes: "0", mode: "700", size: reserve ? "0" : String(size) };
  const huge = reserve ? attempt(() => detachedTmpfs({ ...options, huge: "within_size" })) : undefined;
  const fd = huge ?? attempt(() => detachedTmpfs(options));
  return fd === undefined
    ? undefined
    : { kind: "tmpfs", fd, metadata: ensureDirectoryAt(fd, CONTROL), discard: () => close(fd) };
}

export const PRIVATE_PREFIX = ".mmapfs-store-";
const INNER = "objects";

/** Removes this user's stores whose servers were killed. A store is locked before its inner directory is made. */
function sweep(parent: number): void {
  for (const name of listAt(parent, ".").filter((entry) => entry.startsWith(PRIVATE_PREFIX))) {
    attempt(() =>
      withFd(openDirectoryAt(parent, name), (fd) => {
        if (fstat(fd).uid === self().uid && listAt(fd, ".").includes(INNER) && tryLock(fd)) removeTreeAt(parent, name);
      })
    );
  }
}

/** The outer directory keeps other users out, whatever mode the mount's root is given. */
function makeDirectory(): Store {
  const cure = `it cannot be written; name another memory directory with --backing`;
  return explained(`make a store in ${DEFAULT_ROOT}`, () => {
    const parent = openDirectoryAt(AT.FDCWD, `${DEFAULT_ROOT}/.`);
    sweep(parent);
    const name = PRIVATE_PREFIX + randomToken().toString(16);
    mkdirAt(parent, name, 0o700);
    const outer = openDirectoryAt(parent, name);
    tryLock(outer);
    const fd = ensureDirectoryAt(outer, INNER);
    return {
      kind: "directory",
      fd,
      metadata: ensureDirectoryAt(fd, CONTROL),
      discard: () => removeTreeAt(parent, name),
    };
  }, { ENOENT: cure, EACCES: cure, EROFS: cure });
}

export function openStore(options: StoreOptions): Store {
  if (options.backing !== undefined) return openBacking(options.backing, options.freezes);
  return makeTmpfs(options) ?? makeDirectory();
}
