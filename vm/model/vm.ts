import type { ObjectAttributes, ObjectKind } from "../rules/calls.ts";
import type { Constants } from "../rules/constants.ts";
import { effectiveSize } from "../rules/decide.ts";
import { Refusal } from "../rules/errors.ts";
import { IBMI_MANUAL } from "../rules/policy.ts";
import type { Profile } from "../rules/profile.ts";
import { addName, objectNamed } from "./files.ts";
import { Machine, type VmOptions } from "./machine.ts";
import type { Int64 } from "./mmap.ts";
import { MemoryObject } from "./object.ts";
import { Process } from "./process.ts";

/** An object to put in a {@linkcode Vm}. */
export interface ObjectOptions extends ObjectAttributes {
  /** Default: the one that the profile maps, `shm` or `file`. */
  kind?: ObjectKind;
  /** Default 0. */
  size?: Int64;
}

/** An object's state. */
export interface ObjectInfo {
  /** As it was created. */
  readonly kind: ObjectKind;
  /** In bytes. */
  readonly size: bigint;
  /** How many regions map it now. */
  readonly mappings: number;
  /** How many of its pages hold data. */
  readonly residentPages: number;
  /** When it was last mapped, by the `now` option. */
  readonly atime: number;
  /** When its bytes or size last changed. */
  readonly mtime: number;
  /** When its status last changed. */
  readonly ctime: number;
}

/**
 * A pure model of one system's mmap: objects, processes, address spaces and faults. It does no I/O.
 *
 * @example CX/UX maps only whole objects
 * ```ts
 * import assert from "node:assert";
 * import { Vm } from "mmapfs";
 *
 * const process = new Vm({ profile: "cxux" }).spawn();
 * const fd = process.open("/frames", { create: true });
 * process.ftruncate(fd, 8192);
 * const call = { prot: "PROT_READ|PROT_WRITE", flags: "MAP_SHARED", fd };
 * assert.throws(() => process.mmap({ ...call, length: 4096 }), { code: "ENXIO", rule: "whole-object" });
 * process.store(process.mmap({ ...call, length: 8192 }), "hello");
 * assert.throws(() => process.ftruncate(fd, 0), { code: "EPERM" });
 * ```
 */
export class Vm {
  readonly #machine: Machine;

  /** Makes a machine with no objects and no processes. */
  constructor(options: VmOptions = {}) {
    this.#machine = new Machine(options);
  }

  /** The rules in force. */
  get profile(): Profile {
    return this.#machine.profile;
  }

  /** The numbers that this system gives `PROT_READ`, `MAP_SHARED` and the rest. */
  get constants(): Constants {
    return this.#machine.profile.constants;
  }

  /** In bytes. */
  get pageSize(): number {
    return this.#machine.pageSize;
  }

  /** The bytes of the `memory` option that nothing has reserved or used. */
  get freeMemory(): number {
    return this.#machine.freePages * this.#machine.pageSize;
  }

  /** The system value. A change applies to later mappings only. */
  get qshrmemctl(): 0 | 1 {
    return this.#machine.qshrmemctl;
  }

  set qshrmemctl(value: 0 | 1) {
    if (value !== 0 && value !== 1) throw new RangeError(`Cannot set qshrmemctl to ${value}: it is 0 or 1`);
    this.#machine.qshrmemctl = value;
  }

  /** Starts a process. Only a `privileged` one may use POSIX_TYPED_MEM_MAP_ALLOCATABLE. */
  spawn({ privileged = false }: { privileged?: boolean } = {}): Process {
    return new Process(this.#machine, privileged);
  }

  /** Puts an object there before any process opens it: a device, say, or an append-only file. */
  create(name: string, { kind = this.profile.traits.objectKind, size = 0, ...attributes }: ObjectOptions = {}): void {
    if (size < 0) throw new RangeError(`Cannot create ${name}: the size ${size} is negative`);
    const whole = effectiveSize(this.profile, kind, BigInt(size), this.#machine.pageBytes);
    addName(this.#machine, name, new MemoryObject(kind, this.pageSize, whole, attributes));
  }

  /** Looks at an object from outside. */
  stat(name: string): ObjectInfo {
    const { kind, size, mappings, pages, atime, mtime, ctime } = objectNamed(this.#machine, "stat", name);
    return { kind, size, mappings, residentPages: pages.size, atime, mtime, ctime };
  }

  /** Starts or ends IBM i's journaling of a file. It cannot start while the file is mapped. */
  setJournaled(name: string, journaled: boolean): void {
    const object = objectNamed(this.#machine, "journal", name);
    if (journaled && object.mappings > 0) {
      throw new Refusal(`journal ${name}`, {
        name: "not-mapped",
        errno: "EBUSY",
        manual: IBMI_MANUAL,
        when: "it is mapped",
      });
    }
    object.attributes.journaled = journaled;
  }
}
