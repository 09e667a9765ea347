/** Writes replies and notifications for the kernel. */
import { SystemError } from "../../../sys/base/errno.ts";
import { cString, encode } from "../../../sys/base/text.ts";
import type { Stat } from "../../../sys/files/stat.ts";
import { pageSize } from "../../../sys/process/memory.ts";
import { NAME_MAX } from "../../../sys/runtime/constants.ts";
import { setInt64 } from "../../../sys/runtime/libc.ts";
import {
  type DirectoryEntry,
  type Entry,
  IO_MODE,
  type IoMode,
  type NodeId,
  type Opened,
  type Usage,
} from "../../state/requests.ts";
import { DIRENT_SIZE, FOPEN, KERNEL_MINOR_VERSION, KERNEL_VERSION, NOTIFY, OUT_HEADER } from "./abi.ts";

const OPEN_FLAGS: Record<IoMode, number> = {
  [IO_MODE.PASSTHROUGH_ALL]: FOPEN.PASSTHROUGH,
  [IO_MODE.PASSTHROUGH]: FOPEN.PASSTHROUGH | FOPEN.DIRECT_IO,
  [IO_MODE.CACHED]: 0,
  [IO_MODE.UNCACHED]: FOPEN.DIRECT_IO,
};
const ENTRY_OUT_SIZE = 128;

export interface InitOut {
  maxReadahead: number;
  flags: number;
  flags2: number;
  maxBackground: number;
  maxWrite: number;
  maxStackDepth: number;
}

export class Reply {
  readonly buffer: Uint8Array;
  readonly #view: DataView;
  #at: number = OUT_HEADER.size;

  constructor(buffer: Uint8Array) {
    this.buffer = buffer;
    this.#view = new DataView(buffer.buffer, buffer.byteOffset, buffer.length);
  }

  /** Of the finished message. 0 if there is none to send. */
  get length(): number {
    return this.#view.getUint32(OUT_HEADER.len, true);
  }

  start(): this {
    this.#at = OUT_HEADER.size;
    this.#view.setUint32(OUT_HEADER.len, 0, true);
    return this;
  }

  /** `status` is 0, a negative errno, which drops the body, or a notification's code. */
  finish(unique: number, status: number): this {
    this.#view.setInt32(OUT_HEADER.error, status, true);
    setInt64(this.#view, OUT_HEADER.unique, unique);
    this.#view.setUint32(OUT_HEADER.len, status < 0 ? OUT_HEADER.size : this.#at, true);
    return this;
  }

  #u32(value: number): this {
    this.#view.setUint32(this.#at, value, true);
    this.#at += 4;
    return this;
  }

  #u16(value: number): this {
    this.#view.setUint16(this.#at, value, true);
    this.#at += 2;
    return this;
  }

  #i64(value: number): this {
    setInt64(this.#view, this.#at, value);
    this.#at += 8;
    return this;
  }

  #zeroes(count: number): this {
    this.buffer.fill(0, this.#at, this.#at += count);
    return this;
  }

  bytes(bytes: Uint8Array): this {
    this.buffer.set(bytes, this.#at);
    this.#at += bytes.length;
    return this;
  }

  /** Lets `fill` write up to `most` bytes in place. It gives how many it wrote. */
  data(most: number, fill: (into: Uint8Array) => number): void {
    this.#at += fill(this.buffer.subarray(this.#at, this.#at + most));
  }

  #attr({ ino, size, blocks, atime, mtime, ctime, mode, nlink, uid, gid, rdev }: Stat): this {
    this.#i64(ino).#i64(size).#i64(blocks).#i64(atime.sec).#i64(mtime.sec).#i64(ctime.sec);
    this.#u32(atime.nsec).#u32(mtime.nsec).#u32(ctime.nsec);
    return this.#u32(mode).#u32(nlink).#u32(uid).#u32(gid).#u32(rdev).#u32(pageSize()).#u32(0);
  }

  /** Says that there is no such name. */
  noEntryOut(nameLife: number): void {
    this.#i64(0).#i64(0).#i64(nameLife).#zeroes(ENTRY_OUT_SIZE - 3 * 8);
  }

  entryOut(entry: Entry): this {
    return this.#i64(entry.id).#i64(0).#i64(entry.nameLife).#i64(entry.statLife).#i64(0).#attr(entry.stat);
  }

  attrOut({ stat, statLife }: Entry): void {
    this.#i64(statLife).#i64(0).#attr(stat);
  }

  /** Without a file it is for a directory, which needs no state. */
  openOut(opened?: Opened): void {
    if (!opened) return void this.#i64(0).#i64(0);
    const { handle, mode, backingId, keepsCache } = opened;
    this.#i64(handle).#u32(OPEN_FLAGS[mode] | FOPEN.NOFLUSH | (keepsCache ? FOPEN.KEEP_CACHE : 0)).#u32(backingId);
  }

  writeOut(size: number): void {
    this.#u32(size).#u32(0);
  }

  /** An attribute, or a list of them. With no room, it is the length that is wanted. */
  getxattrOut(bytes: Uint8Array, room: number): void {
    if (room === 0) this.#u32(bytes.length).#u32(0);
    else if (bytes.length > room) throw new SystemError("ERANGE");
    else this.bytes(bytes);
  }

  lseekOut(offset: number): void {
    this.#i64(offset);
  }

  ioctlOut(data: Uint8Array): void {
    this.#zeroes(16).bytes(data);
  }

  statfsOut({ pages, freePages, inodes, freeInodes, pageSize }: Usage): void {
    this.#i64(pages).#i64(freePages).#i64(freePages).#i64(inodes).#i64(freeInodes);
    this.#u32(pageSize).#u32(NAME_MAX).#u32(pageSize).#zeroes(28);
  }

  initOut({ maxReadahead, flags, flags2, maxBackground, maxWrite, maxStackDepth }: InitOut): void {
    const timeGranularity = 1;
    this.#u32(KERNEL_VERSION).#u32(KERNEL_MINOR_VERSION).#u32(maxReadahead).#u32(flags).#u16(maxBackground).#u16(
      maxBackground,
    );
    this.#u32(maxWrite).#u32(timeGranularity).#u16(maxWrite / pageSize()).#u16(0).#u32(flags2).#u32(maxStackDepth)
      .#zeroes(24);
  }

  /** As many entries as fit in `most` bytes. */
  dirents(entries: Iterable<DirectoryEntry>, most: number): void {
    const end = Math.min(this.#at + most, this.buffer.length);
    for (const { ino, cookie, name, type } of entries) {
      const bytes = cString(name);
      const length = bytes.indexOf(0);
      if (this.#at + DIRENT_SIZE + (length + 7 & ~7) > end) return;
      this.#i64(ino).#i64(cookie).#u32(length).#u32(type >> 12);
      // An array for each name would cost more than the rest of a listing.
      for (let at = 0; at < length; at++) this.buffer[this.#at++] = bytes[at]!;
      this.#zeroes(-length & 7);
    }
  }

  /** A length of 0 reaches to the end. */
  invalInode(node: NodeId, offset: number, length: number): this {
    return this.start().#i64(node).#i64(offset).#i64(length).finish(0, NOTIFY.INVAL_INODE);
  }

  prune(node: NodeId): this {
    return this.start().#u32(1).#zeroes(12).#i64(node).finish(0, NOTIFY.PRUNE);
  }

  invalEntry(parent: NodeId, name: string): this {
    const bytes = encode(name);
    return this.start().#i64(parent).#u32(bytes.length).#u32(0).bytes(bytes).#zeroes(1).finish(0, NOTIFY.INVAL_ENTRY);
  }
}
