/** Reads the kernel's requests. Every read is checked against the request's length. */
import { SystemError } from "../../../sys/base/errno.ts";
import { decodePart } from "../../../sys/base/text.ts";
import { TIME_NOW } from "../../../sys/files/attributes.ts";
import { O } from "../../../sys/runtime/constants.ts";
import { getInt64 } from "../../../sys/runtime/libc.ts";
import type { Place } from "../../filesystem.ts";
import type {
  AttributeChanges,
  Caller,
  Copy,
  ExtendedAttributeChange,
  NodeId,
  Transfer,
} from "../../state/requests.ts";
import {
  FATTR,
  IN_HEADER,
  INIT_FLAGS,
  LOCK_TYPES,
  READ_LOCKOWNER,
  SETXATTR_ACL_KILL_SGID,
  WRITE_FLAGS,
} from "./abi.ts";

const malformed = () => new SystemError("EINVAL", "the request is malformed");

/** A cursor over the request that a buffer holds now. */
export class Request implements Caller {
  readonly buffer: Uint8Array;
  readonly #view: DataView;
  #at = 0;
  #end = 0;
  opcode = 0;
  nodeid: NodeId = 0;
  uid = 0;
  gid = 0;
  pid = 0;
  umask = 0;
  /** The INIT flags in force, on which the shape of some requests depends. */
  agreedFlags = 0;
  replayed = false;
  resumed = false;
  /** What has been read, while a debug trace wants it. */
  trace: (string | number)[] | undefined;

  constructor(buffer: Uint8Array) {
    this.buffer = buffer;
    this.#view = new DataView(buffer.buffer, buffer.byteOffset, buffer.length);
  }

  /** What the header says. 0 while the buffer holds no request. */
  get length(): number {
    return this.#view.getUint32(IN_HEADER.len, true);
  }

  set length(length: number) {
    this.#view.setUint32(IN_HEADER.len, length, true);
  }

  get unique(): number {
    return getInt64(this.#view, IN_HEADER.unique);
  }

  /** Reads the header, and puts the cursor after it. */
  start(): void {
    const view = this.#view;
    this.#at = IN_HEADER.size;
    this.#end = Math.min(this.length, this.buffer.length);
    this.opcode = view.getUint32(IN_HEADER.opcode, true);
    this.nodeid = getInt64(view, IN_HEADER.nodeid);
    this.uid = view.getUint32(IN_HEADER.uid, true);
    this.gid = view.getUint32(IN_HEADER.gid, true);
    this.pid = view.getUint32(IN_HEADER.pid, true);
    this.umask = 0;
  }

  /** Passes over `count` bytes, and gives where they start. */
  #take(count: number): number {
    if (count > this.#end - this.#at) throw malformed();
    return (this.#at += count) - count;
  }

  #u32(): number {
    const value = this.#view.getUint32(this.#take(4), true);
    this.trace?.push(value);
    return value;
  }

  #i64(): number {
    const value = getInt64(this.#view, this.#take(8));
    this.trace?.push(value);
    return value;
  }

  /** A 32-bit field, and then `rest` bytes that are not needed. */
  #u32Before(rest: number): number {
    const value = this.#u32();
    this.#take(rest);
    return value;
  }

  #bytes(count: number): Uint8Array {
    const start = this.#take(count);
    return this.buffer.subarray(start, start + count);
  }

  string(): string {
    const end = this.buffer.indexOf(0, this.#at);
    if (end < 0) throw malformed();
    const text = decodePart(this.buffer, this.#take(end - this.#at), end);
    this.#take(1);
    this.trace?.push(JSON.stringify(text));
    return text;
  }

  /** The next name, in the directory that the header names or in `parent`. */
  place(parent: NodeId = this.nodeid): Place {
    return { parent, name: this.string() };
  }

  /** The one 64-bit field that matters in a request to forget, link, rename, release or interrupt. */
  number(): number {
    return this.#i64();
  }

  initIn() {
    const [major, minor, maxReadahead, flags] = [this.#u32(), this.#u32(), this.#u32(), this.#u32()];
    return { major, minor, maxReadahead, flags, flags2: this.#at < this.#end ? this.#u32() : 0 };
  }

  batchForgetIn() {
    const count = this.#u32Before(4);
    if (count * 16 > this.#end - this.#at) throw malformed();
    return Array.from({ length: count }, () => ({ nodeid: this.#i64(), nlookup: this.#i64() }));
  }

  setattrIn(): AttributeChanges {
    const valid = this.#u32Before(12); // padding, fh
    const size = this.#i64();
    this.#take(8); // lock_owner
    const [atime, mtime] = [this.#i64(), this.#i64()];
    this.#take(8); // ctime
    const [atimensec, mtimensec] = [this.#u32(), this.#u32Before(4)];
    const [mode, uid, gid] = [this.#u32Before(4), this.#u32(), this.#u32()];
    return {
      // A request that sets nothing is how the kernel asks for that, for fallocate, chown(-1, -1) and a write in passthrough.
      dropsSetId: valid === 0 || (valid & FATTR.KILL_SUIDGID) !== 0,
      size: valid & FATTR.SIZE ? size : undefined,
      isByDescriptor: (valid & FATTR.FH) !== 0,
      mode: valid & FATTR.MODE ? mode : undefined,
      uid: valid & FATTR.UID ? uid : undefined,
      gid: valid & FATTR.GID ? gid : undefined,
      atime: valid & FATTR.ATIME_NOW ? TIME_NOW : valid & FATTR.ATIME ? { sec: atime, nsec: atimensec } : undefined,
      mtime: valid & FATTR.MTIME_NOW ? TIME_NOW : valid & FATTR.MTIME ? { sec: mtime, nsec: mtimensec } : undefined,
    };
  }

  /** Reads the caller's umask, and passes over `rest` bytes. */
  #takeUmask(rest: number): void {
    this.umask = this.#u32Before(rest) & 0o777;
  }

  mknodIn() {
    const [mode, rdev] = [this.#u32(), this.#u32()];
    this.#takeUmask(4);
    return { mode, rdev };
  }

  mkdirIn() {
    const mode = this.#u32();
    this.#takeUmask(0);
    return { mode };
  }

  setxattrIn(): ExtendedAttributeChange {
    const [size, flags] = [this.#u32(), this.#u32()];
    const more = this.agreedFlags & INIT_FLAGS.SETXATTR_EXT ? this.#u32Before(4) : 0;
    return { name: this.string(), value: this.#bytes(size), flags, dropsSetGid: (more & SETXATTR_ACL_KILL_SGID) !== 0 };
  }

  /** The room that the caller has. 0 asks how much is needed. */
  getxattrIn(): number {
    return this.#u32Before(4);
  }

  lkIn() {
    const handle = this.#i64();
    this.#take(24); // owner, start, end
    const [type, pid] = [LOCK_TYPES[this.#u32()], this.#u32()];
    if (!type) throw malformed();
    return { handle, type, pid };
  }

  rename2In() {
    return { newdir: this.#i64(), flags: this.#u32Before(4) };
  }

  openIn() {
    return { flags: this.#u32Before(4) };
  }

  createIn() {
    const [flags, mode] = [this.#u32(), this.#u32()];
    this.#takeUmask(4);
    return { flags, mode };
  }

  readIn(): Transfer & { size: number } {
    return {
      handle: this.#i64(),
      offset: this.#i64(),
      size: this.#u32(),
      forCache: !(this.#u32Before(8) & READ_LOCKOWNER),
      keepsAccessTime: (this.#u32Before(4) & O.NOATIME) !== 0,
    };
  }

  writeIn(): Transfer & { data: Uint8Array } {
    const [handle, offset, size, flags] = [this.#i64(), this.#i64(), this.#u32(), this.#u32Before(16)];
    const [forCache, dropsSetId] = [(flags & WRITE_FLAGS.CACHE) !== 0, (flags & WRITE_FLAGS.KILL_SUIDGID) !== 0];
    return { handle, offset, forCache, dropsSetId, data: this.#bytes(size) };
  }

  copyFileRangeIn(): Copy {
    const from = { handle: this.#i64(), offset: this.#i64(), forCache: false };
    this.#take(8); // nodeid_out
    return { from, to: { handle: this.#i64(), offset: this.#i64(), forCache: false }, length: this.#i64() };
  }

  fallocateIn() {
    return { fh: this.#i64(), offset: this.#i64(), length: this.#i64(), mode: this.#u32Before(4) };
  }

  lseekIn() {
    return { fh: this.#i64(), offset: this.#i64(), whence: this.#u32Before(4) };
  }

  ioctlIn() {
    const [fh, flags, cmd] = [this.#i64(), this.#u32(), this.#u32Before(8)];
    return { fh, flags, cmd, data: this.#bytes(this.#u32Before(4)) };
  }
}
