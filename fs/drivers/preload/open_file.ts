/** What the preload driver knows of the file that comes with a question. */
import { DEFAULT_ROOT } from "../../../shm/protocol/layout.ts";
import { formatSize } from "../../../shm/protocol/units.ts";
import { readMark, writeMark } from "../../../shm/store/metadata.ts";
import { attempt, SystemError } from "../../../sys/base/errno.ts";
import { asPermitted } from "../../../sys/files/attributes.ts";
import { fallocate, fdPath, ftruncate, setSignalOf, signalOf, statusFlags } from "../../../sys/files/io.ts";
import { readlinkAt } from "../../../sys/files/names.ts";
import { fstat, type Stat } from "../../../sys/files/stat.ts";
import { AT, O } from "../../../sys/runtime/constants.ts";
import type { ObjectKind } from "../../../vm/rules/calls.ts";
import { refuseTypedOpen } from "../../../vm/rules/decide.ts";
import type { Reason } from "../../../vm/rules/errors.ts";
import type { OpenObject } from "../../questions/context.ts";
import { kindOfRecord, noteSized, refusalToResize } from "../../state/objects.ts";
import type { Caller } from "../../state/requests.ts";
import type { PreloadDriver } from "./driver.ts";
import { History } from "./objects.ts";

export class OpenFile implements OpenObject {
  readonly fd: number;
  readonly record: History;
  readonly readable: boolean;
  readonly writable: boolean;
  readonly #driver: PreloadDriver;
  readonly #caller: Caller;
  readonly #stat: Stat;

  /** Unless it `mustBeKnown`, a file of which nothing can be remembered is judged as a new one. */
  constructor(driver: PreloadDriver, fd: number, caller: Caller, mustBeKnown: boolean) {
    const [stat, flags] = [fstat(fd), statusFlags(fd)];
    if (flags & O.PATH) throw new SystemError("EBADF");
    this.fd = fd;
    this.readable = (flags & O.ACCMODE) === O.RDONLY || (flags & O.ACCMODE) === O.RDWR;
    this.writable = (flags & O.ACCMODE) === O.WRONLY || (flags & O.ACCMODE) === O.RDWR;
    this.#driver = driver;
    this.#caller = caller;
    this.#stat = stat;
    const find = () => driver.historyOf(fd, stat);
    this.record = (mustBeKnown ? find() : attempt(find)) ?? new History({ id: 0, ...stat });
  }

  /** From the root, such as `/frames`. */
  get name(): string {
    const { pool, isPlaced } = this.record;
    if (pool && !isPlaced) return `pool ${pool.name}`;
    const [root, path] = [this.#driver.directory ?? DEFAULT_ROOT, readlinkAt(AT.FDCWD, fdPath(this.fd))];
    return (path.startsWith(`${root}/`) ? path.slice(root.length) : path).replace(/ \(deleted\)$/, "");
  }

  get kind(): ObjectKind {
    const { profile } = this.#driver;
    return kindOfRecord(profile, this.record, this.record.pool ? undefined : this.name.split("/").at(-1));
  }

  get size(): number {
    return this.#stat.size;
  }

  /** The kernel keeps it with the open file, so `dup`, `exec` and a socket pass it on. */
  get tflag(): number {
    const tflag = this.record.pool && !this.record.isPlaced ? signalOf(this.fd) : 0;
    if (!refuseTypedOpen(this.#driver.profile, { tflag, privileged: true })) return tflag;
    throw new SystemError("EINVAL", "F_SETSIG has replaced its tflag");
  }

  set tflag(tflag: number) {
    setSignalOf(this.fd, tflag);
  }

  /** A backing directory has the fact on the file, for later runs and mounts. */
  get #keepsMarks(): boolean {
    const { backing, freeze } = this.#driver.options;
    return backing !== undefined && freeze !== "off";
  }

  #isMapped(): boolean {
    const isMarked = () => ["mapped", "damaged"].includes(attempt(() => readMark(this.fd)) ?? "");
    return this.record.isMapped ||= this.#keepsMarks && isMarked();
  }

  /** A client knows a file by its inode number, so it must go on asking where another file could get that. */
  prepareMapping(): boolean {
    if (this.readable && !this.#isMapped()) {
      if (this.#keepsMarks) attempt(() => asPermitted(this.fd, () => writeMark(this.fd, "mapped")));
      this.record.isMapped = true;
    }
    return !this.#driver.reusesInodes;
  }

  prepareRoute(): boolean {
    return true;
  }

  /** Records that it could not be given `size`, and gives the error to throw. */
  refuseSize(size: number, reason: Reason): SystemError {
    const { record } = this;
    if (record.id !== 0) this.#driver.board.noteRefusal(record, Math.max(record.refusedSize, size));
    return this.#driver.refuse(this.#caller, this.name, `resize to ${formatSize(size)}`, reason);
  }

  /** The rest of the last page is not cleared, as it is on a mount: another process may be appending there just now. */
  admitResize(to: number): number {
    const [driver, { record, kind, size: from }] = [this.#driver, this];
    const isExempt = () => driver.options.exempt.length > 0 && driver.isExempt(this.name);
    const reason = refusalToResize(driver, record, { kind, from, to, isExempt, mapped: () => this.#isMapped() });
    if (reason) throw this.refuseSize(to, reason);
    return this.#stat.dev;
  }

  #resizeBy(change: () => void, size: number, isByDescriptor: boolean): void {
    this.admitResize(size);
    change();
    noteSized(this.#driver.profile, this.record, size, isByDescriptor);
    this.#driver.board.noteRefusal(this.record, 0);
  }

  resize(size: number, isByDescriptor: boolean): void {
    this.#resizeBy(() => ftruncate(this.fd, size), size, isByDescriptor);
  }

  /** It cuts off nothing that another process appends meanwhile. */
  growTo(size: number): void {
    if (size > this.size) this.#resizeBy(() => fallocate(this.fd, 0, size - 1, 1), size, true);
  }
}
