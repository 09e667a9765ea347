/** Serves the filesystem through the fuse-native package and its libfuse 2, on Node. */
import type { Session } from "../../../shm/store/session.ts";
import { attempt, SystemError } from "../../../sys/base/errno.ts";
import { pause, printError } from "../../../sys/files/io.ts";
import { listAt, readlinkAt } from "../../../sys/files/names.ts";
import { self } from "../../../sys/process/identity.ts";
import { AT } from "../../../sys/runtime/constants.ts";
import { Filesystem } from "../../filesystem.ts";
import { REQUEST_KINDS, type RequestKind } from "../../state/counters.ts";
import type { Kernel } from "../../state/kernel.ts";
import type { ServerConfig } from "../../state/server_config.ts";
import { Postpone, WaitQueue } from "../../state/waiting.ts";
import { Subsystems } from "../../subsystems.ts";
import { errnoFor } from "../failures.ts";
import { mountAt } from "../mount_table.ts";
import { type Callback, loadFuseNative } from "./load.ts";
import { Operations } from "./operations.ts";

type Operation = (...args: unknown[]) => unknown;

/** libfuse says nothing of an unmount, so the mount table is looked at this often. */
const POLL_MILLISECONDS = 200;
/** The binding passes the status of these on as their result. */
const GIVE_LENGTHS = ["read", "write", "getxattr", "listxattr"];
const KINDS: Record<string, RequestKind> = {
  getxattr: "xattr",
  listxattr: "xattr",
  setxattr: "xattr",
  removexattr: "xattr",
  fgetattr: "getattr",
  truncate: "setattr",
  chmod: "setattr",
  chown: "setattr",
  utimens: "setattr",
};

/** libfuse closes the device when the kernel has let go of the mount. Files may then never be released. */
function isConnected(): boolean {
  const own = "/proc/self/fd";
  return listAt(AT.FDCWD, own).some((fd) => attempt(() => readlinkAt(AT.FDCWD, `${own}/${fd}`)) === "/dev/fuse");
}

export class FuseNativeDriver implements Kernel {
  readonly fs: Filesystem;
  readonly noPassthrough = "the fuse-native driver has none";
  /** Nothing waits here, since `hasRequests` is never true. */
  readonly caughtUp = new WaitQueue();
  readonly movedOn = this.caughtUp;
  /** Only the user who mounted can enter, and ACLs cannot be set. */
  readonly enforcesAcls = true;
  readonly #config: ServerConfig;
  readonly #operations: Operations;
  #device = 0;

  constructor(config: ServerConfig, session: Session) {
    this.#config = config;
    this.fs = new Filesystem(new Subsystems(config, session, this));
    this.#operations = new Operations(this.fs, { ...self(), pid: 0, umask: 0, replayed: false, resumed: false });
  }

  device(): number {
    return this.#device;
  }

  registerBacking(): number {
    throw new SystemError("ENOSYS");
  }

  // The kernel is told to keep no name or status, and there are no pools whose pages would have to go.
  unregisterBacking(): void {}
  expireStatus(): void {}

  expireName(): Promise<unknown> {
    return Promise.resolve();
  }
  dropIfUnused(): Promise<unknown> {
    return Promise.resolve();
  }
  hasRequests(): boolean {
    return false;
  }
  expireData(): Promise<unknown> {
    return Promise.resolve();
  }
  track<T>(work: Promise<T>): Promise<T> {
    return work;
  }

  #wait(until: Postpone["until"], resume: () => void): void {
    if (!(until instanceof WaitQueue)) return void until.then(resume, resume);
    until.wait(() => queueMicrotask(resume));
    void this.#work();
  }

  async #work(): Promise<void> {
    for (this.fs.work(); this.fs.hasTasks; this.fs.work()) await pause(0);
  }

  #serve(name: keyof Operations, args: unknown[], done: Callback, resumed = false): void {
    const { counters, volume } = this.fs.subsystems;
    let [status, result]: [number, unknown] = [0, undefined];
    try {
      this.#operations.caller = { ...this.#operations.caller, resumed };
      result = (this.#operations[name] as Operation)(...args);
      this.fs.settle();
      volume.lifetimes.tidy();
    } catch (error) {
      const resume = () => this.#serve(name, args, done, true);
      if (error instanceof Postpone) return this.#wait(error.until, resume);
      status = -errnoFor(this.fs.subsystems, name, error);
    }
    const kind = KINDS[name] ?? REQUEST_KINDS.find((known) => known === name) ?? "other";
    counters.count("requests");
    counters.count(String(args[0]).startsWith("/.mmapfs") ? "control" : kind);
    if (volume.options.debug) printError(`${name} ${JSON.stringify(args[0])} -> ${status || "ok"}`);
    done(status === 0 && GIVE_LENGTHS.includes(name) ? result as number : status, result);
  }

  /** Resolves when the mount answers. */
  async mount(): Promise<void> {
    const { directory, options } = this.#config;
    const names = Object.getOwnPropertyNames(Operations.prototype).filter((name) =>
      name !== "constructor"
    ) as (keyof Operations)[];
    const handlers = Object.fromEntries(
      names.map((
        name,
      ) => [name, (...args: unknown[]) => this.#serve(name, args.slice(0, -1), args.at(-1) as Callback)]),
    );
    // The binding drops fgetattr's descriptor and calls getattr, so the two travel together in place of the path.
    handlers.getattr = (what, done) =>
      Array.isArray(what)
        ? this.#serve("fgetattr", what, done as Callback)
        : this.#serve("getattr", [what], done as Callback);
    const fuse = new (loadFuseNative())(directory, handlers, { timeout: false });
    // The binding's own forms of these two cut a value that does not fit, and give a list a wrong length.
    fuse._op_getxattr = (signal, path, name, into) =>
      this.#serve("getxattr", [path, name, into], (status) => signal(status, into.buffer));
    fuse._op_listxattr = (signal, path, into) =>
      this.#serve("listxattr", [path, into], (status) => signal(status, into.buffer));
    fuse._op_fgetattr = (signal, path, handle) => fuse._op_getattr(signal, [path, handle]);
    const flags = [options.ro && "ro", options.noexec && "noexec", listAt(AT.FDCWD, directory).length > 0 && "nonempty"]
      .filter(Boolean);
    const always = "fsname=mmapfs,subtype=mmapfs,default_permissions,use_ino,big_writes,attr_timeout=0,entry_timeout=0";
    fuse._fuseOptions = () => `-o${[always, ...flags].join(",")}`;
    const error = await new Promise<Error | null>((resolve) => fuse.mount(resolve));
    if (error) {
      throw new SystemError("EIO", `Cannot mount ${directory} with fuse-native: ${error.message}; try --driver native`);
    }
    this.#device = mountAt(directory)?.device ?? 0;
  }

  /** Resolves when the filesystem has been unmounted. */
  async run(): Promise<void> {
    const { volume } = this.fs.subsystems;
    while (mountAt(this.#config.directory, this.#device) || (volume.handles.size > 0 && isConnected())) {
      await pause(POLL_MILLISECONDS);
      await this.#work();
    }
  }
}
