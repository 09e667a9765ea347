/** fuse-native's operations, which name files by path, in terms of the filesystem's. Each returns or throws. */
import { SystemError } from "../../../sys/base/errno.ts";
import { encodeList } from "../../../sys/base/text.ts";
import type { Stat, Time } from "../../../sys/files/stat.ts";
import { pageSize } from "../../../sys/process/memory.ts";
import { O, S } from "../../../sys/runtime/constants.ts";
import { isControl } from "../../control/control_files.ts";
import type { Filesystem, Place } from "../../filesystem.ts";
import {
  type AttributeChanges,
  type Caller,
  type Entry,
  type HandleId,
  type NodeId,
  ROOT_ID,
} from "../../state/requests.ts";

/** What libfuse renames an open file to, in place of unlinking it. */
const HIDDEN = /\/\.fuse_hidden[0-9a-f]{16}$/;
const NO_ID = 2 ** 32 - 1;

const milliseconds = ({ sec, nsec }: Time) => sec * 1000 + Math.floor(nsec / 1e6);
const timeOf = (ms: number): Time => ({ sec: Math.floor(ms / 1000), nsec: ms % 1000 * 1e6 });

function statOut(stat: Stat): object {
  return {
    ...stat,
    blksize: pageSize(),
    atime: milliseconds(stat.atime),
    mtime: milliseconds(stat.mtime),
    ctime: milliseconds(stat.ctime),
  };
}

/** With no room, it is the length that is wanted. */
function giveBytes(bytes: Uint8Array, into: Uint8Array): number {
  if (into.length > 0 && bytes.length > into.length) throw new SystemError("ERANGE");
  if (into.length > 0) into.set(bytes);
  return bytes.length;
}

export class Operations {
  readonly #fs: Filesystem;
  /** Unlinked files that are still open, by the name that libfuse thinks they have. */
  readonly #hidden = new Map<string, NodeId>();
  /** The path that each open file was opened by. libfuse gives every path a cache of its own. */
  readonly #openedAs = new Map<HandleId, string>();
  caller: Caller;

  constructor(fs: Filesystem, caller: Caller) {
    this.#fs = fs;
    this.caller = caller;
  }

  /** libfuse keeps the references, so ours is given back at once. */
  #unreferenced(entry: Entry): NodeId {
    this.#fs.forget(entry.id, 1);
    return entry.id;
  }

  #place(path: string): Place {
    // The binding has replaced bytes that are not UTF-8, so two names could pass for one.
    if (path.includes("\ufffd")) throw new SystemError("EILSEQ");
    const cut = path.lastIndexOf("/");
    return { parent: this.#id(path.slice(0, cut)), name: path.slice(cut + 1) };
  }

  #id(path: string): NodeId {
    if (path === "" || path === "/") return ROOT_ID;
    const hidden = this.#hidden.get(path);
    if (hidden !== undefined) return hidden;
    const entry = this.#fs.lookup(this.#place(path));
    if (!entry) throw new SystemError("ENOENT");
    return this.#unreferenced(entry);
  }

  #set(path: string, changes: AttributeChanges): void {
    this.#fs.setAttributes(this.#id(path), changes, this.caller);
  }

  getattr(path: string): object {
    return statOut(this.#fs.getAttributes(this.#id(path)).stat);
  }

  /** The kernel reads a control file through its cache here, and so needs the length. */
  fgetattr(_path: string, id: HandleId): object {
    const handle = this.#fs.subsystems.volume.handles.get(id);
    const { stat } = this.#fs.getAttributes(handle.node);
    if (isControl(handle.node)) stat.size = this.#fs.control.snapshot(handle, this.caller, false).length;
    return statOut(stat);
  }

  statfs(path: string): object {
    const { pageSize, pages, freePages, inodes, freeInodes } = this.#fs.usage(this.#id(path), this.caller);
    const blocks = (count: number) => Math.min(count, NO_ID);
    const [bfree, ffree] = [blocks(freePages), freeInodes];
    return {
      bsize: pageSize,
      frsize: pageSize,
      blocks: blocks(pages),
      bfree,
      bavail: bfree,
      files: inodes,
      ffree,
      favail: ffree,
      namemax: 255,
    };
  }

  readdir(path: string): string[] {
    this.#fs.openDirectory(this.#id(path), this.caller);
    return Array.from(this.#fs.list(this.#id(path), 0), ({ name }) => name);
  }

  readlink(path: string): string {
    return this.#fs.readLink(this.#id(path));
  }

  truncate(path: string, size: number): void {
    this.#set(path, { size });
  }

  chmod(path: string, mode: number): void {
    this.#set(path, { mode });
  }

  chown(path: string, uid: number, gid: number): void {
    this.#set(path, {
      uid: uid >>> 0 === NO_ID ? undefined : uid >>> 0,
      gid: gid >>> 0 === NO_ID ? undefined : gid >>> 0,
    });
  }

  utimens(path: string, atime: number, mtime: number): void {
    this.#set(path, { atime: timeOf(atime), mtime: timeOf(mtime) });
  }

  /** libfuse 2 cannot have the kernel enforce an ACL, so none may be set. */
  #changeAttribute(path: string, name: string, value: Uint8Array | undefined, flags: number): void {
    if (!this.#fs.subsystems.volume.options.xattr || name.startsWith("system.")) throw new SystemError("ENOTSUP");
    this.#fs.changeAttribute(this.#id(path), { name, value, flags }, this.caller);
  }

  setxattr(path: string, name: string, value: Uint8Array, _position: number, flags: number): void {
    this.#changeAttribute(path, name, value, flags);
  }

  removexattr(path: string, name: string): void {
    this.#changeAttribute(path, name, undefined, 0);
  }

  getxattr(path: string, name: string, into: Uint8Array): number {
    const value = this.#fs.getAttribute(this.#id(path), name);
    if (!value) throw new SystemError("ENODATA");
    return giveBytes(value, into);
  }

  listxattr(path: string, into: Uint8Array): number {
    return giveBytes(encodeList(this.#fs.listAttributes(this.#id(path), this.caller)), into);
  }

  mkdir(path: string, mode: number): void {
    this.#unreferenced(this.#fs.makeDirectory(this.#place(path), mode, this.caller));
  }

  mknod(path: string, mode: number, device: number): void {
    this.#unreferenced(this.#fs.makeNode(this.#place(path), mode, device, this.caller));
  }

  symlink(target: string, path: string): void {
    this.#unreferenced(this.#fs.makeSymlink(this.#place(path), target, this.caller));
  }

  link(from: string, to: string): void {
    this.#unreferenced(this.#fs.link(this.#id(from), this.#place(to), this.caller));
  }

  unlink(path: string): void {
    const hidden = this.#hidden.get(path);
    if (hidden === undefined) return this.#fs.remove(this.#place(path), false, this.caller)?.();
    this.#hidden.delete(path);
    this.#fs.forget(hidden, 1);
  }

  rmdir(path: string): void {
    this.#fs.remove(this.#place(path), true, this.caller)?.();
  }

  rename(from: string, to: string): void {
    const place = this.#place(from);
    if (HIDDEN.test(to)) {
      this.#hidden.set(to, this.#fs.lookup(place)!.id);
      this.#fs.remove(place, false, this.caller)?.();
    } else this.#fs.rename(place, this.#place(to), 0, this.caller);
    const move = (path: string) => path === from || path.startsWith(`${from}/`) ? to + path.slice(from.length) : path;
    for (const [handle, path] of this.#openedAs) this.#openedAs.set(handle, move(path));
    for (const [path, id] of [...this.#hidden]) if (this.#hidden.delete(path)) this.#hidden.set(move(path), id);
  }

  create(path: string, mode: number): HandleId {
    const { parent, name } = this.#place(path);
    const [entry, { handle }] = this.#fs.create(parent, name, O.RDWR | O.EXCL, mode & S.PERMISSIONS, this.caller);
    this.#unreferenced(entry);
    this.#openedAs.set(handle, path);
    return handle;
  }

  /** A file that is mapped by one name is refused by another, where it would show other bytes. */
  open(path: string, flags: number): HandleId {
    const id = this.#id(path);
    const { volume, watch } = this.#fs.subsystems;
    const node = volume.tree.find(id);
    const isElsewhere = ([handle, opened]: [HandleId, string]) =>
      opened !== path && volume.handles.get(handle).node === id;
    if (node && node.opens > 0 && [...this.#openedAs].some(isElsewhere) && watch.isMappedThroughCache(node)) {
      const when = "it is mapped by another of its names, and fuse-native cannot keep the two coherent";
      throw volume.events.refuse(this.caller, path, "open", { name: "driver", errno: "EBUSY", manual: "mmapfs", when });
    }
    const { handle } = this.#fs.open(id, flags, this.caller);
    this.#openedAs.set(handle, path);
    return handle;
  }

  release(_path: string, handle: HandleId): void {
    this.#openedAs.delete(handle);
    this.#fs.release(handle);
  }

  read(_path: string, handle: HandleId, buffer: Uint8Array, length: number, offset: number): number {
    return this.#fs.read({ handle, offset, forCache: true }, buffer.subarray(0, length), this.caller);
  }

  /** A store that is written back cannot be told from write(2) here. */
  write(_path: string, handle: HandleId, buffer: Uint8Array, length: number, offset: number): number {
    return this.#fs.write({ handle, offset, forCache: false }, buffer.subarray(0, length), this.caller);
  }
}
