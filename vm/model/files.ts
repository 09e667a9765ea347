/** The calls on files that mappings interact with. */
import { pagesIn, slice } from "../ranges/spans.ts";
import type { ObjectKind } from "../rules/calls.ts";
import { OPEN, OPEN_MODE } from "../rules/constants.ts";
import {
  clearsTail,
  effectiveSize,
  type NameCallName,
  type ObjectCallName,
  refuseName,
  refuseOnObject,
  refuseOther,
  refuseResize,
  refuseTypedOpen,
} from "../rules/decide.ts";
import { Refusal } from "../rules/errors.ts";
import { type Access, fileError, OpenFile } from "./descriptor_table.ts";
import type { Machine } from "./machine.ts";
import { eachPage, MemoryObject } from "./object.ts";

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
  machine.refer(object, 1);
}

export function unlink(machine: Machine, name: string): void {
  machine.refer(objectNamed(machine, "unlink", name), -1);
  machine.names.delete(name);
}

/** Throws if a rule refuses a call on a name. `null` is SHM_ANON. */
export function checkName(machine: Machine, call: NameCallName, name: string | null, flags: number, value = 0): void {
  const reason = refuseName(machine.profile, call, {
    length: new TextEncoder().encode(name ?? "").length,
    startsWithSlash: name?.startsWith("/") ?? false,
    isAnonymous: name === null,
    flags,
    isSized: name !== null && machine.names.get(name)?.isSized === true,
    value,
  });
  if (reason) throw new Refusal(`${call} ${name ?? "SHM_ANON"}`, reason);
}

export function shmOpen(machine: Machine, name: string | null, flags: number): OpenFile {
  checkName(machine, "shm_open", name, flags);
  const access = (["r", "w", "rw"] as const)[flags & OPEN_MODE];
  if (!access) throw fileError(`shm_open ${name}`, "EINVAL", "access-mode", "there is no such access mode");
  if (name === null) {
    return new OpenFile("SHM_ANON", new MemoryObject(machine.profile.traits.objectKind, machine.pageSize, 0n), access);
  }
  const has = (flag: number) => (flags & flag) !== 0;
  return open(machine, name, { access, create: has(OPEN.CREAT), exclusive: has(OPEN.EXCL), truncate: has(OPEN.TRUNC) });
}

function checkOnObject(machine: Machine, call: ObjectCallName, file: OpenFile): void {
  const reason = refuseOnObject(machine.profile, call, file);
  if (reason) throw new Refusal(`${call} ${file.name}`, reason);
}

export function checkOther(machine: Machine, name: string, amount = 0n, size = 0n): void {
  const reason = refuseOther(machine.profile, { name, amount, size, count: 0 });
  if (reason) throw new Refusal(name, reason);
}

export function resize(machine: Machine, { name, object }: OpenFile, to: bigint): void {
  const action = `resize ${name} to ${to} bytes`;
  if (to > machine.limits.maxOffset) throw fileError(action, "EFBIG", "offset-maximum", "no file can be that large");
  const { size: from, isSized, isSealed } = object;
  const kind = object.placement ? "typed" : object.kind;
  const mapped = () => object.everMapped;
  const reason = refuseResize(machine.profile, { freeze: machine.freeze, kind, from, to, isSized, isSealed, mapped });
  if (!reason || to > object.refusedSize) object.refusedSize = reason ? to : 0n;
  if (reason) throw new Refusal(action, reason);
  if (clearsTail(object.kind)) object.clearTail();
  object.resize(effectiveSize(machine.profile, kind, to, machine.pageBytes));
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
  file.object.isSized = true;
}

export function allocate(machine: Machine, file: OpenFile, end: bigint): void {
  if (!file.writable) throw fileError(`allocate in ${file.name}`, "EBADF", "open-mode", "it is not open for writing");
  checkOnObject(machine, "posix_fallocate", file);
  if (end > file.size) truncate(machine, file, end);
}

/** Calls `visit` for each part of a transfer, with the object that has its bytes and where they are in that. */
function eachPart(
  machine: Machine,
  object: MemoryObject,
  position: bigint,
  length: number,
  visit: (home: MemoryObject, at: bigint, done: number, count: number) => void,
): void {
  const { placement } = object;
  if (!placement) return visit(object, position, 0, length);
  eachPage(position, length, machine.pageSize, (index, within, done, count) => {
    visit(machine.physical, machine.addressOf(slice(placement, index, 1)[0]!.start) + BigInt(within), done, count);
  });
}

function checkTransfer(
  machine: Machine,
  action: ObjectCallName,
  file: OpenFile,
  allowed: boolean,
  position: bigint,
): void {
  if (position < 0n) throw fileError(`${action} ${file.name}`, "EINVAL", "positive-offset", "the offset is negative");
  if (!allowed) throw fileError(`${action} ${file.name}`, "EBADF", "open-mode", "it is not open for that");
  if (file.pool) throw fileError(`${action} ${file.name}`, "EINVAL", "map-only", "typed memory can only be mapped");
  checkOnObject(machine, action, file);
}

export function read(machine: Machine, file: OpenFile, length: number, offset: bigint | undefined): Uint8Array {
  const position = offset ?? file.position;
  checkTransfer(machine, offset === undefined ? "read" : "pread", file, file.readable, position);
  const bytes = new Uint8Array(Math.max(0, Math.min(length, Number(file.size - position))));
  eachPart(
    machine,
    file.object,
    position,
    bytes.length,
    (home, at, done, count) => bytes.set(home.read(at, count), done),
  );
  return bytes;
}

/** Gives the position after the last byte. */
export function write(machine: Machine, file: OpenFile, bytes: Uint8Array, offset: bigint | undefined): bigint {
  const position = offset ?? file.position;
  checkTransfer(machine, offset === undefined ? "write" : "pwrite", file, file.writable, position);
  if (bytes.length === 0) return position;
  const { object } = file;
  const start = file.append ? object.size : position;
  const end = start + BigInt(bytes.length);
  if (end > object.size) {
    if (!isResizable(object)) throw fileError(`write ${file.name}`, "ENOSPC", "within-device", "it ends before that");
    resize(machine, file, end);
  }
  eachPart(
    machine,
    object,
    start,
    bytes.length,
    (home, at, done, count) => home.write(at, bytes.subarray(done, done + count)),
  );
  object.mtime = object.ctime = machine.now();
  return end;
}
