import type { Pool } from "../pools/pools.ts";
import type { FileFacts, ObjectAttributes, ObjectKind } from "../rules/calls.ts";
import { Refusal } from "../rules/errors.ts";
import type { MemoryObject } from "./object.ts";

/** The refusal of a plain file call, which is the same on every system. */
export function fileError(action: string, errno: string, name: string, when: string): Refusal {
  return new Refusal(action, { name, errno, when, manual: "POSIX.1" });
}

/** What a descriptor is open for. */
export type Access = "r" | "w" | "rw";

/** An open file description, which `dup` and `fork` share. */
export class OpenFile implements FileFacts {
  readonly name: string;
  readonly object: MemoryObject;
  readonly readable: boolean;
  readonly writable: boolean;
  append = false;
  scan = false;
  tflag = 0;
  position = 0n;
  /** For typed memory. `object` then only carries its size and attributes. */
  pool: Pool | undefined;

  constructor(name: string, object: MemoryObject, access: Access) {
    this.name = name;
    this.object = object;
    this.readable = access !== "w";
    this.writable = access !== "r";
  }

  get kind(): ObjectKind {
    return this.object.kind;
  }

  get size(): bigint {
    return this.object.size;
  }

  get refusedSize(): bigint {
    return this.object.refusedSize;
  }

  get attributes(): ObjectAttributes {
    return this.object.attributes;
  }
}

/** One use of a descriptor number. A forked child has the same one. */
export interface Descriptor {
  readonly fd: number;
  readonly file: OpenFile;
  readonly closeOnExec: boolean;
}

export class DescriptorTable {
  readonly #limit: number;
  /** Hears of each descriptor that comes (1) or goes (-1). */
  readonly #count: (object: MemoryObject, step: 1 | -1) => void;
  readonly #slots: (Descriptor | undefined)[] = [];
  /** The open descriptors that a device has been mapped through. */
  readonly devices = new Set<Descriptor>();

  constructor(limit: number, count: (object: MemoryObject, step: 1 | -1) => void) {
    this.#count = count;
    this.#limit = limit;
  }

  inherit(parent: DescriptorTable): void {
    this.#slots.push(...parent.#slots);
    for (const { file } of this.all()) this.#count(file.object, 1);
    for (const descriptor of parent.devices) this.devices.add(descriptor);
  }

  find(fd: number): Descriptor | undefined {
    return this.#slots[fd];
  }

  get(action: string, fd: number): Descriptor {
    const descriptor = this.find(fd);
    if (!descriptor) throw fileError(`${action} descriptor ${fd}`, "EBADF", "open-descriptor", "it is not open");
    return descriptor;
  }

  all(): Descriptor[] {
    return this.#slots.filter((descriptor) => descriptor !== undefined);
  }

  /** Opens a file at the lowest free number. `open` runs only if there is one. */
  add(open: () => OpenFile, closeOnExec: boolean): number {
    const hole = this.#slots.indexOf(undefined);
    const fd = hole < 0 ? this.#slots.length : hole;
    if (fd >= this.#limit) throw fileError("open a descriptor", "EMFILE", "descriptor-limit", "too many are open");
    this.#slots[fd] = { fd, file: open(), closeOnExec };
    this.#count(this.#slots[fd].file.object, 1);
    return fd;
  }

  remove(descriptor: Descriptor): void {
    this.#slots[descriptor.fd] = undefined;
    this.devices.delete(descriptor);
    this.#count(descriptor.file.object, -1);
  }
}
