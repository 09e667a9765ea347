/** The directory of one `run` under the preload driver. It has the socket and the board, and perhaps the objects. */
import { DEFAULT_ROOT, RUN_BOARD, RUN_SOCKET } from "../../../shm/protocol/layout.ts";
import { BOARD } from "../../../shm/protocol/messages.ts";
import { makePrivateDirectory, type PrivateDirectory } from "../../../shm/store/private_directory.ts";
import { attempt, explained } from "../../../sys/base/errno.ts";
import { chmod } from "../../../sys/files/attributes.ts";
import { fdPath, openAt, withFd, writeAll } from "../../../sys/files/io.ts";
import { ensureDirectoryAt, realPath, removeTreeAt } from "../../../sys/files/names.ts";
import { bindSocket, datagramSocket } from "../../../sys/files/sockets.ts";
import { CAPABILITY, hasCapability, inInitialUserNamespace, randomToken, self } from "../../../sys/process/identity.ts";
import { O } from "../../../sys/runtime/constants.ts";
import { runtime } from "../../../sys/runtime/runtime.ts";

/** With a dot, so that a program which empties TMPDIR by a pattern leaves it. */
const PREFIX = ".mmapfs-run-";
const OBJECTS = "objects";
const VOLUME_CURE = "mount a volume at /tmp (Docker: --tmpfs /tmp:exec, Kubernetes: an emptyDir)";

/** Plain data, so that it can pass to another process with its descriptors. */
export interface RunDirectory {
  readonly home: PrivateDirectory;
  /** Of the directory inside `home` that has the socket and the board. */
  readonly path: string;
  readonly socket: number;
  readonly board: number;
  /** The directory that stands for /dev/shm, if nothing is mounted there. */
  readonly objects?: string;
}

export const maySwitchUser = (): boolean =>
  hasCapability(CAPABILITY.SETUID) && (self().uid === 0 || inInitialUserNamespace());

/** TMPDIR, unless that is in the /dev/shm that is about to be hidden. */
function temporaryDirectory(): string {
  const named = runtime.environment().TMPDIR || "/tmp";
  return `${attempt(() => realPath(named))}/`.startsWith(`${DEFAULT_ROOT}/`) ? "/tmp" : named;
}

export function removeRunDirectory({ home }: Pick<RunDirectory, "home">): void {
  attempt(() => removeTreeAt(home.parent, home.name));
}

/**
 * Where COMMAND may become another user, everyone may pass through the outer directory. The inner one's name then keeps
 * out those who are not told it. With `objectsMode`, it gets a directory for the objects.
 */
export function makeRunDirectory(objectsMode: number | undefined): RunDirectory {
  const parent = temporaryDirectory();
  const cure = `set TMPDIR to a directory outside ${DEFAULT_ROOT} that can be written`;
  return explained(`make a directory in ${parent}`, () => {
    const home = makePrivateDirectory(parent, PREFIX, maySwitchUser() ? 0o711 : 0o700);
    try {
      return withFd(ensureDirectoryAt(home.lock, randomToken().toString(16)), (inner) => {
        const [path, socket] = [realPath(fdPath(inner)), datagramSocket()];
        chmod(inner, 0o711);
        // By its descriptor, since the kernel shows every socket's address to every user.
        bindSocket(socket, `${fdPath(inner)}/${RUN_SOCKET}`);
        withFd(openAt(inner, RUN_SOCKET, O.PATH), (fd) => chmod(fd, 0o666));
        const board = openAt(inner, RUN_BOARD, O.RDWR | O.CREAT, 0o600);
        // On a full filesystem, a store to its mapping would be SIGBUS.
        writeAll(board, new Uint8Array(BOARD.bytes));
        if (objectsMode === undefined) return { home, path, socket, board };
        withFd(ensureDirectoryAt(inner, OBJECTS), (fd) => chmod(fd, objectsMode));
        return { home, path, socket, board, objects: `${path}/${OBJECTS}` };
      });
    } catch (error) {
      removeRunDirectory({ home });
      throw error;
    }
  }, {
    ENOENT: `there is no such directory; ${cure}`,
    ENOSPC: `it is full; make room there, or ${cure}`,
    EACCES: `permission denied; ${cure}`,
    EROFS: `it is read-only; ${VOLUME_CURE}, or ${cure}`,
  });
}
