/** What a backing directory remembers from one mount to the next. docs/operating.md describes the format. */
import { attempt, explained, SystemError } from "../../sys/base/errno.ts";
import { decode, encode } from "../../sys/base/text.ts";
import { getAttribute, setAttribute } from "../../sys/files/attributes.ts";
import { fsync, openAt, readSome, withFd, writeAll } from "../../sys/files/io.ts";
import { ensureDirectoryAt, listAt, renameAt } from "../../sys/files/names.ts";
import { fstat, statAt } from "../../sys/files/stat.ts";
import { self } from "../../sys/process/identity.ts";
import { O } from "../../sys/runtime/constants.ts";
import { CONTROL } from "../protocol/layout.ts";

const FORMAT_VERSION = 1;
const FORMAT_FILE = "format";
export const QUOTA_FILE = "quotas";
const UNFINISHED = "format.new";

function storedVersion(directory: number): unknown {
  const read = () => withFd(openAt(directory, FORMAT_FILE, O.RDONLY | O.NOFOLLOW | O.NONBLOCK), readSome);
  try {
    return JSON.parse(decode(read())).version;
  } catch {
    return undefined;
  }
}

/** Opens the metadata directory of the backing directory `root`. From then on it is never reached by its name. */
function openOwnDirectory(root: number, path: string): number {
  const unwritable = "its metadata cannot be written there; choose a directory that you can write";
  const notOurs = `${path}/${CONTROL} is not a directory that only you can write; mount as its owner, or remove it`;
  const denied = statAt(root, CONTROL) ? notOurs : unwritable;
  return explained(`use ${path} as backing`, () => {
    const directory = ensureDirectoryAt(root, CONTROL);
    const { uid, mode } = fstat(directory);
    if (uid !== self().uid || mode & 0o022) throw new SystemError("EPERM", notOurs);
    return directory;
  }, { EACCES: denied, EROFS: unwritable, ENOTDIR: notOurs, ELOOP: notOurs });
}

/** Checks the metadata of the backing directory `root`, or starts it. A refusal changes nothing. */
export function openMetadata(root: number, path: string): { metadata: number; isNew: boolean } {
  const metadata = openOwnDirectory(root, path);
  const isNew = listAt(metadata, ".").every((name) => name === UNFINISHED || name === QUOTA_FILE);
  if (isNew) {
    // First, because a mount that finds the format without it takes the directory for one of release 0.2.0.
    withFd(openAt(metadata, QUOTA_FILE, O.WRONLY | O.CREAT, 0o600), () => {});
    withFd(openAt(metadata, UNFINISHED, O.WRONLY | O.CREAT | O.TRUNC, 0o600), (fd) => {
      writeAll(fd, `${JSON.stringify({ version: FORMAT_VERSION })}\n`);
      fsync(fd);
    });
    renameAt(metadata, UNFINISHED, metadata, FORMAT_FILE);
  }
  const version = storedVersion(metadata);
  if (version === FORMAT_VERSION) return { metadata, isNew };
  const why = Number.isInteger(version) && (version as number) > FORMAT_VERSION
    ? `has version ${version}, newer than the ${FORMAT_VERSION} that this mmapfs reads; upgrade mmapfs`
    : `is damaged (${CONTROL}/${FORMAT_FILE}); restore that, or remove ${path}/${CONTROL}, which holds no object`;
  throw new SystemError("EINVAL", `Cannot use ${path} as backing: its metadata ${why}`);
}

/** Whether an object has been mapped. While it is `watched`, an access time other than 0 means that it has. */
export type Mark = "unmapped" | "watched" | "mapped";

/** The second serves root on a tmpfs older than Linux 6.6, which has no user attributes. */
const PREFIXES = ["user.mmapfs.", "trusted.mmapfs."] as const;

/** Whether an extended attribute is among those that mmapfs keeps for itself. */
export const isOwnAttribute = (name: string): boolean => PREFIXES.some((prefix) => name.startsWith(prefix));

/** "" if the file has none. */
function readOwn(fd: number, key: string): string {
  const read = (prefix: string) => decode(attempt(() => getAttribute(fd, prefix + key), "ENOTSUP") ?? new Uint8Array());
  return read(PREFIXES[0]) || read(PREFIXES[1]);
}

function writeOwn(fd: number, key: string, text: string | undefined): void {
  const value = text === undefined ? undefined : encode(text);
  const write = (prefix: string) => () => {
    attempt(() => setAttribute(fd, prefix + key, value), "ENODATA");
    return true;
  };
  if (!attempt(write(PREFIXES[0]), "ENOTSUP")) write(PREFIXES[1])();
}

export function readMark(fd: number): Mark | "damaged" {
  const text = readOwn(fd, "state");
  return text === "" ? "unmapped" : text === "watched" || text === "mapped" ? text : "damaged";
}

export function writeMark(fd: number, mark: Mark): void {
  writeOwn(fd, "state", mark === "unmapped" ? undefined : mark);
}

/** A directory's quota in bytes, or 0. */
export function readQuota(fd: number): number {
  return Number(/^[1-9]\d{0,15}$/.exec(readOwn(fd, "quota"))?.[0] ?? 0);
}

export function writeQuota(fd: number, bytes: number): void {
  writeOwn(fd, "quota", bytes === 0 ? undefined : String(bytes));
}

/** Whether files in `directory` can carry a mark. */
export function canMark(directory: number): boolean {
  const probe = () =>
    withFd(openAt(directory, ".", O.TMPFILE | O.RDWR, 0o600), (fd) => {
      writeMark(fd, "mapped");
      return true;
    });
  return attempt(probe) ?? false;
}
