/** What a rule may know of a call. The model and the mount each supply these facts. Bits are those of constants.ts. */

/** The kinds of object that the manuals tell apart. `other` is a terminal, a pipe or the like. */
export type ObjectKind = "shm" | "file" | "device" | "typed" | "anonymous" | "other";

/** What freezing means: nothing, a fixed size, or a size that may only grow. */
export type Freeze = "off" | "first-map" | "grow-only";

/** Which of a program's mappings the rules apply to: those of a mount's files, or all. */
export type Scope = "mount" | "all";

/** The properties of an object that only some systems care about. */
export interface ObjectAttributes {
  /** Linux: it may only be appended to. */
  appendOnly?: boolean;
  /** Linux 2.3: it is under a mandatory lock. */
  locked?: boolean;
  /** Its filesystem or driver cannot map. On IBM i: it is outside root, QOpenSys and the user-defined filesystems. */
  unmappable?: boolean;
  /** IBM i: it is a *TYPE1 stream file, not *TYPE2. */
  type1?: boolean;
  /** IBM i: it is journaled. */
  journaled?: boolean;
  /** QNX: the resource is busy. */
  busy?: boolean;
  /** QNX: it is typed memory that this processor cannot reach. */
  unreachable?: boolean;
}

/** An open file, as mmap sees it. */
export interface FileFacts {
  /** The kind of object. */
  readonly kind: ObjectKind;
  /** In bytes. */
  readonly size: bigint;
  /** What else a system may ask of it. */
  readonly attributes: ObjectAttributes;
  /** It is open for reading. */
  readonly readable: boolean;
  /** It is open for writing. */
  readonly writable: boolean;
  /** IBM i: a descriptor that was passed to a scan exit program. */
  readonly scan: boolean;
  /** Typed memory: the flag that it was opened with. */
  readonly tflag: number;
  /** The size that it was last refused, if no resize has succeeded since. */
  readonly refusedSize?: bigint;
  /** Where the next read would start. */
  readonly position: bigint;
}

/** The bounds of a machine. The manuals name them without values, so every one can be set. */
export interface Limits {
  /** The lowest address that can be mapped. */
  readonly lowestAddress: bigint;
  /** One past the highest address. */
  readonly addressLimit: bigint;
  /** The highest offset in a file. */
  readonly maxOffset: bigint;
  /** SHMLBA. */
  readonly segmentSize: bigint;
  /** The most regions in one process. */
  readonly maxRegions: number;
  /** RLIMIT_AS: the most bytes that one process may have mapped. Default: no limit. */
  readonly maxMapped?: bigint;
}

/** The arguments that name a range of addresses. A length of 2^63 or more is negative. */
export interface RangeCall {
  /** The address, as given. */
  readonly addr: bigint;
  /** In bytes, as given. */
  readonly length: bigint;
  /** In bytes. */
  readonly pageSize: bigint;
  /** The machine's bounds. */
  readonly limits: Limits;
}

/** What lies at the addresses that a call names. */
export interface Target {
  /** Something is mapped there. */
  readonly occupied: boolean;
  /** All of it is the process's data. */
  readonly dataSpace: boolean;
  /** Some of it is shared with another process. */
  readonly shared: boolean;
}

/** A resource that a mapping needs. */
export type Resource = "addresses" | "memory" | "pool" | "lock-limit" | "lock-memory" | "rlimit";

/** A call of mmap. */
export interface MapCall extends RangeCall {
  /** The protection asked for. */
  readonly prot: number;
  /** The flags, as given. */
  readonly flags: number;
  /** The descriptor's number. */
  readonly fd: number;
  /** In bytes, as given. */
  readonly offset: bigint;
  /** The open file behind `fd`, if there is one. */
  readonly file: FileFacts | undefined;
  /** The system value at the time of mmap. */
  readonly qshrmemctl: 0 | 1;
  /** How many regions the process has. */
  readonly regions: number;
  /** The process has mapped some other device through a descriptor that is still open. */
  readonly otherDevice: boolean;
  /** May be costly, so a rule asks last. */
  target(): Target;
  /** Asked only of a call that is otherwise sound. */
  lacks(resource: Resource): boolean;
}

/** What a mapping keeps from the moment it was made. */
export interface Rights {
  /** Writes would reach a file. */
  readonly sharesFile: boolean;
  /** Its descriptor was open for writing. */
  readonly writable: boolean;
  /** The system value at the time of mmap. */
  readonly qshrmemctl: 0 | 1;
}

/** A call of mprotect, checked once for each region or hole that it covers. */
export interface ProtectCall extends RangeCall {
  /** The protection asked for. */
  readonly prot: number;
  /** Undefined for a hole. */
  readonly rights: Rights | undefined;
}

/** A call of munmap. */
export interface UnmapCall extends RangeCall {
  /** How many regions the process has. */
  readonly regions: number;
  /** It would cut one region in two. */
  readonly splits: boolean;
  /** What lies in the range. */
  target(): Target;
}

/** A call of msync. */
export interface SyncCall extends RangeCall {
  /** The flags, as given. */
  readonly flags: number;
  /** Part of the range is not mapped. */
  readonly hasHole: boolean;
  /** Part of the range is locked. */
  readonly hasLocked: boolean;
}

/** A call of mremap. */
export interface RemapCall {
  /** The kind of object. */
  readonly kind: ObjectKind;
  /** It asks for more addresses than the mapping has. */
  readonly grows: boolean;
}

/** Any change of an object's size. */
export interface ResizeCall {
  /** The option in force. */
  readonly freeze: Freeze;
  /** The kind of object. */
  readonly kind: ObjectKind;
  /** Its size now. */
  readonly from: number | bigint;
  /** The size asked for. */
  readonly to: number | bigint;
  /** It has been given a size before, even one of 0. */
  readonly isSized?: boolean;
  /** QNX's SHMCTL_SEAL has been applied to it. */
  readonly isSealed?: boolean;
  /** Whether any process has ever mapped it. May be costly, so it is asked only when the answer matters. */
  mapped(): boolean;
}

/** A call of shm_open, shm_unlink or sem_open. */
export interface NameCall {
  /** The name's length in bytes. */
  readonly length: number;
  /** The name starts with a slash. */
  readonly startsWithSlash: boolean;
  /** It is SHM_ANON, and no name at all. */
  readonly isAnonymous: boolean;
  /** The `O_*` flags, or 0 for shm_unlink. */
  readonly flags: number;
  /** The name is that of an object that has been given a size. */
  readonly isSized: boolean;
  /** The value that sem_open gives a new semaphore. */
  readonly value?: number;
}

/** A call of read, write or posix_fallocate. */
export interface ObjectCall {
  /** The kind of object. */
  readonly kind: ObjectKind;
}

/** A call that no mount enforces. One that takes a descriptor is only judged if that is an shm object's. */
export interface OtherCall {
  /** The function's name, or `path` for any that is given a path in /dev/shm. */
  readonly name: string;
  /** The size of a new segment, the position that a seek or write reaches, or the value of an attribute. */
  readonly amount: bigint;
  /** The size of the object. */
  readonly size: bigint;
  /** How many System V segments there already are, or for shmat how many the process has attached. */
  readonly count: number;
}

/** A call of QNX's shm_ctl. */
export interface ControlCall {
  readonly flags: number;
  readonly address: bigint;
  readonly size: bigint;
  readonly pageSize: bigint;
  readonly kind: ObjectKind;
  readonly writable: boolean;
  /** An earlier shm_ctl has given it its memory. */
  readonly isSpecial: boolean;
  readonly isSealed: boolean;
}

/** A call of posix_typed_mem_open, on a pool that exists. */
export interface TypedOpenCall {
  readonly tflag: number;
  readonly privileged: boolean;
}
