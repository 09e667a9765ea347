/** The calls on files that mappings interact with. */
import type { ObjectKind } from "../rules/calls.ts";
import { refuseResize, refuseTypedOpen } from "../rules/decide.ts";
import { type Access, fileError, OpenFile } from "./descriptor_table.ts";
import { Refusal } from "../rules/errors.ts";
import type { Machine } from "./machine.ts";
import { MemoryObject } from "./object.ts";
import { pagesIn } from "../ranges/spans.ts";

/** How to open an object. */
export interface OpenOptions {
  /** Default `"rw"`. */
  access?: Access;
  /** O_CREAT. */
  create?: boolean;
  /** O_EXCL. */
  exclusive?: boolean;
  /** O_TRUNC. */
  truncate?: boolean;
  /** O_APPEND. */
  append?: boolean;
  /** O_CLOEXEC. */
  closeOnExec?: boolean;
  /** The kind to create. Default: the one that the profile maps, `shm` or `file`. */
  kind?: ObjectKind;
  /** IBM i: make it a scan descriptor. */
  scan?: boolean;
}

const MAX_NAME = 255;
const isResizable = ({ kind }: MemoryObject) => kind === "shm" || kind === "file";

export function objectNamed(machine: Machine, action: string, name: string): MemoryObject {
  const object = machine.names.get(name);
  if (!object) throw fileError(`${action} ${name}`, "ENOENT", "name-exists", "there is no such name");
  return object;
}

export function addName(machine: Machine, name: string, object: MemoryObject): void {
  if (machine.names.has(name)) throw fileError(`create ${name}`, "EEXIST", "name-is-new", "the name exists");
  machine.names.set(name, object);
}

function resize(machine: Machine, { name, object }: OpenFile, to: bigint): void {
  const action = `resize ${name} to ${to} bytes`;
  if (to > machine.limits.maxOffset) throw fileError(action, "EFBIG", "offset-maximum", "no file can be that large");
  const call = { freeze: machine.freeze, kind: object.kind, from: object.size, to, mapped: () => object.everMapped };
  const reason = refuseResize(machine.profile, call);
  if (!reason || to > object.refusedSize) object.refusedSize = reason ? to : 0n;
  if (reason) throw new Refusal(action, reason);
  // Linux's tmpfs keeps what a mapping stored past the end; the other systems never let it into the file.
  if (object.kind !== "shm") object.clearTail();
  object.resize(to);
  object.mtime = object.ctime = machine.now();
}

export function open(machine: Machine, name: string, options: OpenOptions): OpenFile {
  const { access = "rw", kind = machine.profile.traits.objectKind } = options;
  const creates = options.create && (options.exclusive || !machine.names.has(name));
  if (creates) addName(machine, name, new MemoryObject(kind, machine.pageSize, 0n));
  const file = new OpenFile(name, objectNamed(machine, "open", name), access);
  file.append = options.append ?? false;
  file.scan = options.scan ?? false;
  if (file.attributes.appendOnly && ((file.writable && !file.append) || options.truncate)) {
    throw fileError(`open ${name}`, "EPERM", "append-only", "it may only be appended to");
  }
  if (options.truncate && isResizable(file.object)) resize(machine, file, 0n);
  return file;
}

export function openTyped(
  machine: Machine,
  name: string,
  access: Access,
  tflag: number,
  privileged: boolean,
): OpenFile {
  const action = `open typed memory ${name}`;
  if (name.length > MAX_NAME) throw fileError(action, "ENAMETOOLONG", "name-length", "the name is too long");
  const pool = machine.pools.resolve(name);
  if (!pool) throw fileError(action, "ENOENT", "name-exists", "no pool has that name");
  const reason = refuseTypedOpen(machine.profile, { tflag, privileged });
  if (reason) throw new Refusal(action, reason);
  const size = machine.addressOf(pagesIn(pool.spans));
  const attributes = machine.poolAttributes.get(pool.name);
  const file = new OpenFile(
    name,
    new MemoryObject(machine.profile.traits.poolKind, machine.pageSize, size, attributes),
    access,
  );
  file.pool = pool;
  file.tflag = tflag;
  return file;
}

export function truncate(machine: Machine, file: OpenFile, size: bigint): void {
  const action = `resize ${file.name}`;
  if (!file.writable) throw fileError(action, "EINVAL", "open-for-writing", "it is not open for writing");
  if (!isResizable(file.object) && file.kind !== "typed") {
    throw fileError(action, "EINVAL", "resizable", "it has no size to set");
  }
  if (file.attributes.appendOnly) throw fileError(action, "EPERM", "append-only", "it may only be appended to");
  resize(machine, file, size);
}

function checkTransfer(action: string, file: OpenFile, allowed: boolean, position: bigint): void {
  if (position < 0n) throw fileError(`${action} ${file.name}`, "EINVAL", "positive-offset", "the offset is negative");
  if (!allowed) throw fileError(`${action} ${file.name}`, "EBADF", "open-mode", "it is not open for that");
  if (file.pool) throw fileError(`${action} ${file.name}`, "EINVAL", "map-only", "typed memory can only be mapped");
}

export function read(file: OpenFile, length: number, position: bigint): Uint8Array {
  checkTransfer("read", file, file.readable, position);
  return file.object.read(position, length);
}

/** Gives the position after the last byte. */
export function write(machine: Machine, file: OpenFile, bytes: Uint8Array, position: bigint): bigint {
  checkTransfer("write", file, file.writable, position);
  if (bytes.length === 0) return position;
  const { object } = file;
  const start = file.append ? object.size : position;
  const end = start + BigInt(bytes.length);
  if (end > object.size) {
    if (!isResizable(object)) throw fileError(`write ${file.name}`, "ENOSPC", "within-device", "it ends before that");
    resize(machine, file, end);
  }
  object.write(start, bytes);
  object.mtime = object.ctime = machine.now();
  return end;
}
