/** `run` without FUSE: /dev/shm is a tmpfs or a directory, and the preload library enforces the rules. */
import { handOver } from "../../fs/drivers/preload/daemon.ts";
import { hasRules, PreloadDriver } from "../../fs/drivers/preload/driver.ts";
import {
  makeRunDirectory,
  maySwitchUser,
  removeRunDirectory,
  type RunDirectory,
} from "../../fs/drivers/preload/run_directory.ts";
import { serveUntil } from "../../fs/drivers/preload/server.ts";
import { CONTAINER_CURE } from "../../fs/mounting/attach.ts";
import { LIMITS } from "../../fs/options/limits.ts";
import { type Options, unsupportedBy } from "../../fs/options/options.ts";
import { invalid } from "../../fs/options/values.ts";
import {
  DEFAULT_ROOT,
  DIRECTORY_VARIABLE,
  EARLY_VARIABLE,
  ROOT_VARIABLE,
  RUN_VARIABLE,
} from "../../shm/protocol/layout.ts";
import { formatSize } from "../../shm/protocol/units.ts";
import { makeTmpfs, openBackingDirectory } from "../../shm/store/store.ts";
import { attempt, SystemError } from "../../sys/base/errno.ts";
import { close, fallocate, open, openAt, printError, withFd } from "../../sys/files/io.ts";
import { detachedBind, MOUNT_ATTR } from "../../sys/files/mounts.ts";
import { isPublic, realPath } from "../../sys/files/names.ts";
import { fstatfs, RAMFS_TYPE, TMPFS_TYPE } from "../../sys/files/stat.ts";
import { processId } from "../../sys/process/identity.ts";
import { FALLOC, O } from "../../sys/runtime/constants.ts";
import { type Ending, launchKept } from "../support/launch.ts";
import { escapeControls } from "../support/output.ts";
import { explainRefusedReservation, type Job, launchOf, warnIfBeyondLibrary } from "./command.ts";
import { roomInOldShm, warnOfFirstFile, watchOldShm } from "./old_shm.ts";

const IN_MEMORY = [TMPFS_TYPE, RAMFS_TYPE];

export interface Circumstances {
  readonly mayMount: boolean;
  /** `size` was given, and is not the default. */
  readonly hasSize: boolean;
  /** Why FUSE cannot be used, if the start-up line is to say so. */
  readonly announces: string | undefined;
}

export function checkNeedsNoFuse(options: Options, whyNoFuse: string | undefined): void {
  if (options.pools.length > 0 && options.backing !== undefined) {
    const cure = "leave out backing, and name the place for the pools with TMPDIR";
    throw invalid(
      `Cannot use pools and backing with the preload driver: the pools would stay in that directory; ${cure}`,
    );
  }
  const lacks = unsupportedBy("tmpfs", options);
  if (!lacks) return;
  const cure = whyNoFuse
    ? `, and ${whyNoFuse}; leave it out, or ${CONTAINER_CURE}`
    : `; use --driver native, for which you must ${CONTAINER_CURE}`;
  throw invalid(`Cannot use ${lacks.option} with the preload driver: ${lacks.why}${cure}`);
}

/** Gives the root of a mount for /dev/shm, if one can be made. */
function makeMount(options: Options): number | undefined {
  const { backing, size, mode = 0o1777, uid, gid, ro, noexec, nosymfollow } = options;
  if (backing !== undefined) return withFd(openBackingDirectory(backing), (fd) => attempt(() => detachedBind(fd)));
  const nr_inodes = options.nr_inodes === LIMITS.inodes ? undefined : options.nr_inodes;
  const attributes = (ro ? MOUNT_ATTR.RDONLY : 0) | (noexec ? MOUNT_ATTR.NOEXEC : 0) |
    (nosymfollow ? MOUNT_ATTR.NOSYMFOLLOW : 0);
  return makeTmpfs(options, { source: "shm", size, nr_inodes, mode: mode.toString(8), uid, gid }, attributes);
}

/** How the user can choose the filesystem that has the directory. */
const cureFor = ({ backing }: Options, kind: string) =>
  backing === undefined ? `set TMPDIR to ${kind}` : `put the backing directory on ${kind}`;

/** Throws unless a directory has the room that `size` asks for. Gives what it lacks otherwise. */
function checkDirectory(path: string, options: Options, hasSize: boolean): string[] {
  const { size, reserve } = options;
  return withFd(open(path, O.RDONLY | O.DIRECTORY), (fd) => {
    const { allowsExec, type, ...counts } = fstatfs(fd);
    // A filesystem without a limit counts nothing.
    const freeBytes = counts.freeBytes + counts.usedBytes === 0 ? Infinity : counts.freeBytes;
    if (hasSize && size > freeBytes) {
      const cure = "name a larger filesystem with TMPDIR or --backing";
      throw new SystemError(
        "ENOSPC",
        `Cannot use size=${formatSize(size)}: only ${formatSize(freeBytes)} are free in ${path}; ${cure}`,
      );
    }
    const allocate = (file: number) =>
      attempt(() => fallocate(file, FALLOC.KEEP_SIZE, 0, 1) ?? true, "ENOTSUP") ?? false;
    const canReserve = !reserve ||
      (attempt(() => withFd(openAt(fd, ".", O.TMPFILE | O.RDWR, 0o600), allocate)) ?? true);
    const room = () =>
      `${formatSize(freeBytes)} free, less than the old one (${cureFor(options, "a larger filesystem")})`;
    return [
      ...IN_MEMORY.includes(type)
        ? []
        : [`it is on a disk, where syncs are slow (${cureFor(options, `a tmpfs other than ${DEFAULT_ROOT}`)})`],
      ...freeBytes < Math.min(roomInOldShm(), size || Infinity) ? [`it has ${room()}`] : [],
      ...canReserve ? [] : ["its filesystem cannot reserve space"],
      ...allowsExec ? [] : ["nothing there can be executed"],
      ...maySwitchUser() && !isPublic(path) ? ["no other user can reach it"] : [],
    ];
  });
}

/** Makes the place for the objects, and says what is weaker. If it throws, nothing is left. */
function prepare(
  options: Options,
  { mayMount, hasSize, announces }: Circumstances,
): { place: RunDirectory; driver: PreloadDriver; mount?: number } {
  const { backing } = options;
  const mount = mayMount ? makeMount(options) : undefined;
  const isTmpfs = mount !== undefined && backing === undefined;
  const refused = isTmpfs ? undefined : unsupportedBy("directory", options);
  if (refused) {
    const cure = backing === undefined ? "start the container with --cap-add SYS_ADMIN" : "leave out backing";
    throw invalid(
      `Cannot use ${refused.option} with a directory for ${DEFAULT_ROOT}: ${refused.why}; leave it out, or ${cure}`,
    );
  }
  if (backing !== undefined) close(openBackingDirectory(backing));
  const own = makeRunDirectory(mount === undefined && backing === undefined ? options.mode ?? 0o1777 : undefined);
  try {
    const directory = backing === undefined ? own.objects : realPath(backing);
    const lacks = directory === undefined ? [] : checkDirectory(directory, options, hasSize);
    const where = directory === undefined
      ? `a tmpfs of ${options.size ? formatSize(options.size) : "any size"}`
      : `the directory ${directory}`;
    const weaker = [
      mount === undefined
        ? "static, Go and musl programs see the old one"
        : "rules apply only to programs that use glibc",
      ...lacks,
      ...isTmpfs ? [] : ["size is not enforced"],
    ];
    const place = { ...own, objects: mount === undefined ? directory : undefined };
    const serve = (root: number) => new PreloadDriver(options, place, root);
    const driver = mount === undefined ? withFd(open(directory!, O.PATH), serve) : serve(mount);
    if (announces) {
      printError(escapeControls(`mmapfs: ${announces}, so ${DEFAULT_ROOT} is ${where}; ${weaker.join("; ")}`));
    }
    return { place, driver, mount };
  } catch (error) {
    removeRunDirectory(own);
    throw error;
  }
}

/** Call before COMMAND starts. */
function watchForSplit({ objects }: RunDirectory): number | undefined {
  try {
    return objects === undefined ? undefined : watchOldShm(objects);
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    printError(`mmapfs: Cannot tell if a program uses the old ${DEFAULT_ROOT}: ${error.message}`);
  }
}

export async function runPreloaded(job: Job, circumstances: Circumstances): Promise<Ending> {
  const { options } = job;
  const { place, driver, mount } = prepare(options, circumstances);
  warnIfBeyondLibrary(job, mount === undefined ? `it sees the old ${DEFAULT_ROOT}` : "no rule applies to it");
  const variables = {
    [RUN_VARIABLE]: place.path,
    [DIRECTORY_VARIABLE]: place.objects,
    [ROOT_VARIABLE]: undefined,
    ...hasRules(options) && { [EARLY_VARIABLE]: "1" },
  };
  const mode = hasRules(options) ? "tmpfs-rules" : "tmpfs";
  const watch = watchForSplit(place);
  const kept = launchKept(job.command, { ...launchOf(job, variables), mount, mode }, place.home.lock);
  if (mount !== undefined) close(mount);
  await Promise.all([serveUntil(driver, place.socket, kept.keeper), watch && warnOfFirstFile(watch, kept.keeper)]);
  const { ending, othersRemain } = kept.result();
  // When the first process of a container ends, the kernel kills the others.
  if (othersRemain && processId() !== 1) {
    try {
      handOver({ options, place, saved: driver.save(), keeper: kept.keeper });
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      const weaker =
        `no rule but reserve applies to them, and the next run removes ${DEFAULT_ROOT} once they have ended`;
      printError(`mmapfs: Cannot go on serving the processes that the command left: ${error.message}; ${weaker}`);
    }
  } else removeRunDirectory(place);
  if (ending.code !== 0 && driver.refusedReservation) {
    const isLimitedBySize = mount !== undefined && options.backing === undefined;
    explainRefusedReservation(
      driver.refusedReservation,
      isLimitedBySize ? undefined : cureFor(options, "a larger filesystem"),
    );
  }
  return ending;
}
