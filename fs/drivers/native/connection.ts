import type { Session } from "../../../shm/store/session.ts";
import type { Fields } from "../../../shm/store/session_layout.ts";
import { attempt, ERRNO, hasCode, SystemError } from "../../../sys/base/errno.ts";
import { Limiter } from "../../../sys/base/limiter.ts";
import { ioctl, openAt, readText, waitReadable, withFd } from "../../../sys/files/io.ts";
import { hasRealPrivilege } from "../../../sys/process/identity.ts";
import { O } from "../../../sys/runtime/constants.ts";
import { callAsync, libc, struct } from "../../../sys/runtime/libc.ts";
import { LIMITS } from "../../options/limits.ts";
import type { Kernel } from "../../state/kernel.ts";
import type { NodeId } from "../../state/requests.ts";
import type { ServerConfig } from "../../state/server_config.ts";
import { WaitQueue } from "../../state/waiting.ts";
import { mountAt } from "../mount_table.ts";
import * as abi from "./abi.ts";
import { Reply } from "./reply.ts";
import type { Request } from "./request.ts";

const NOTIFICATION_SIZE = 1024;
/** The largest max_background that INIT can ask for. Beyond that many, the kernel holds a RELEASE back. */
const MAX_BACKGROUND = 0xffff;
/** What the kernel lowers that to for a server without privilege. */
const USER_BACKGROUND_FILE = "/sys/module/fuse/parameters/max_user_bgreq";
/** The kernel's own default, for when that cannot be read. */
const FEW_BACKGROUND = 12;

/** The kernel at the other end of /dev/fuse. */
export class Connection implements Kernel {
  readonly fd: number;
  readonly caughtUp = new WaitQueue();
  readonly movedOn = new WaitQueue();
  noPassthrough: string | undefined = "the mount is starting";
  /** Is called with work that outlasts its request, so that the driver keeps the event loop running. */
  onBackgroundWork: (work: Promise<unknown>) => void = () => {};
  readonly #config: ServerConfig;
  readonly #session: Session;
  readonly #cells: Fields<"connection">;
  readonly #agreed: number;
  readonly #notification = new Reply(new Uint8Array(NOTIFICATION_SIZE));
  readonly #backing = struct(abi.BACKING_MAP_SIZE);
  /** Notifications about names wait for one directory's lock, so more threads would only wait too. */
  readonly #limiters = { names: new Limiter(1), data: new Limiter(4) };
  /** FUSE's max_background. After this many RELEASEs without a pause, the kernel may be holding more back. */
  readonly backgroundLimit: number = hasRealPrivilege()
    ? MAX_BACKGROUND
    : Number(attempt(() => readText(USER_BACKGROUND_FILE))) || FEW_BACKGROUND;

  constructor(fd: number, config: ServerConfig, session: Session) {
    this.fd = fd;
    this.#config = config;
    this.#session = session;
    this.#cells = session.record("connection");
    this.#agreed = session.record("agreed").flags;
    session.cells[this.#cells.device] ||= config.device ?? mountAt(config.directory)?.device ?? 0;
  }

  /** The INIT flags in force. Version 1 of the session did not keep them, and had none that a request depends on. */
  get agreedFlags(): number {
    return this.#session.get(this.#agreed);
  }

  get enforcesAcls(): boolean {
    return (this.agreedFlags & abi.INIT_FLAGS.POSIX_ACL) !== 0;
  }

  get isInitialized(): boolean {
    return this.#session.get(this.#cells.initialized) === 1;
  }

  /**
   * Answers INIT. FUSE_DIRECT_IO_ALLOW_MMAP is never asked for: without it an uncached open cannot be mapped shared,
   * which is how qshrmemctl=0 is enforced, and that option can be set at any time.
   */
  initialize(request: Request, reply: Reply): undefined {
    const { major, minor, maxReadahead, flags, flags2 } = request.initIn();
    if (major !== abi.KERNEL_VERSION || minor < abi.OLDEST_MINOR_VERSION) {
      return void reply.start().finish(request.unique, -ERRNO.EPROTO);
    }
    const offered = flags & abi.INIT_FLAGS.INIT_EXT && this.#config.options.passthrough
      ? flags2 & abi.INIT_FLAGS2.PASSTHROUGH
      : 0;
    const { options, watchesCloses } = this.#config;
    // The kernel's own flocks are right, unless a mapping can outlast its open file.
    const unwanted = (options.xattr ? 0 : abi.INIT_FLAGS.POSIX_ACL) |
      (offered && watchesCloses ? 0 : abi.INIT_FLAGS.FLOCK_LOCKS);
    const agreed = flags & Object.values(abi.INIT_FLAGS).reduce((all, flag) => all | flag, 0) & ~unwanted;
    this.#session.set(this.#agreed, agreed);
    reply.start().initOut({
      maxReadahead,
      flags: agreed,
      flags2: offered,
      maxBackground: MAX_BACKGROUND,
      maxWrite: LIMITS.transfer,
      maxStackDepth: offered ? 1 : 0,
    });
    reply.finish(request.unique, 0);
    this.#session.set(this.#cells.passthrough, offered);
    this.#session.set(this.#cells.initialized, 1);
  }

  /** Finds out whether files of the store can be passed through, by trying one. */
  probe(directory: number): void {
    this.noPassthrough = undefined;
    if (!this.#config.options.passthrough) this.noPassthrough = "passthrough=off";
    else if (!this.#session.get(this.#cells.passthrough)) {
      this.noPassthrough = "it needs Linux 6.9 with CONFIG_FUSE_PASSTHROUGH";
    } else {
      try {
        const fd = attempt(() => openAt(directory, ".", O.TMPFILE | O.RDWR, 0o600));
        this.unregisterBacking(
          fd === undefined ? this.registerBacking(this.#session.fd) : withFd(fd, (file) => this.registerBacking(file)),
        );
      } catch (error) {
        if (!(error instanceof SystemError)) throw error;
        this.noPassthrough = hasCode(error, "EPERM")
          ? "it needs root"
          : "the kernel cannot stack on the backing filesystem";
      }
    }
  }

  /** Closes a registration that a dying server made and never recorded. The kernel hands out ids in turn. */
  closeStrayBackings(isInUse: (id: number) => boolean): void {
    const last = this.#session.get(this.#cells.lastBacking);
    for (const id of [last, last + 1]) if (!isInUse(id)) this.unregisterBacking(id);
  }

  device(): number {
    return this.#session.get(this.#cells.device);
  }

  registerBacking(fd: number): number {
    this.#backing.view.setInt32(0, fd, true);
    return this.#session.cells[this.#cells.lastBacking] = ioctl(this.fd, abi.DEV_IOC.BACKING_OPEN, this.#backing.bytes);
  }

  /** A replayed request may find it closed already. */
  unregisterBacking(id: number): void {
    this.#backing.view.setInt32(0, id, true);
    libc.ioctl(this.fd, abi.DEV_IOC.BACKING_CLOSE, this.#backing.bytes);
  }

  /** A failure means that the kernel no longer wants it. */
  send({ buffer, length }: Reply): void {
    if (length > 0) libc.write(this.fd, buffer, length);
  }

  /** For a notification that waits for a lock, which a request that waits for us may hold. */
  #sendLater(limiter: Limiter, { buffer, length }: Reply): Promise<number> {
    const message = buffer.slice(0, length);
    return this.track(limiter.run(() => callAsync("write", this.fd, message, length)));
  }

  expireData(node: NodeId, offset: number, length: number): Promise<unknown> {
    return this.#sendLater(this.#limiters.data, this.#notification.invalInode(node, offset, length));
  }

  expireStatus(node: NodeId): void {
    this.send(this.#notification.invalInode(node, -1, 0));
  }

  expireName(parent: NodeId, name: string): Promise<unknown> {
    return this.#sendLater(this.#limiters.names, this.#notification.invalEntry(parent, name));
  }

  /** Before Linux 6.18 the names have to be invalidated, and /proc then shows a holder's path as deleted. */
  async dropIfUnused(node: NodeId, names: readonly { parent: NodeId; name: string }[]): Promise<void> {
    if (await this.#sendLater(this.#limiters.names, this.#notification.prune(node)) >= 0) return;
    for (const { parent, name } of names) await this.expireName(parent, name);
  }

  hasRequests(): boolean {
    return waitReadable(this.fd, 0);
  }

  track<T>(work: Promise<T>): Promise<T> {
    this.onBackgroundWork(work);
    return work;
  }
}
