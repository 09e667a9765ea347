/** The requests that a driver passes to the filesystem, and their answers, free of wire detail. */
import type { Stat, Time } from "../../sys/files/stat.ts";
import type { Owner } from "../../sys/process/identity.ts";

export type NodeId = number & { readonly brand?: "node" };
export type HandleId = number & { readonly brand?: "handle" };

export const ROOT_ID: NodeId = 1;

/** Who makes a request. */
export interface Caller extends Owner {
  /** The thread, or 0 if it is not known. */
  readonly pid: number;
  /** For a request that makes a file. A default ACL takes its place. */
  readonly umask: number;
  /** A server died while it was carrying out this request, so the store may already show its effect. */
  readonly replayed: boolean;
  /** The request has been put off once. */
  readonly resumed: boolean;
}

/** Work that a driver may do after its reply, but must do before the next request. */
export type Remainder = () => void;

export interface Entry {
  readonly id: NodeId;
  readonly stat: Stat;
  /** How many seconds the kernel may keep the name. */
  readonly nameLife: number;
  readonly statLife: number;
}

/** In seconds: the life of what changes only through the kernel. */
export const LASTING = 86400;

/** How the kernel is to serve an open file. */
export const IO_MODE = {
  /** Reads, writes and mappings go to the backing file. */
  PASSTHROUGH_ALL: 0,
  /** Mappings go to the backing file; reads and writes come here. */
  PASSTHROUGH: 1,
  /** Through the kernel's cache of the mount. write(2) comes here at once, and mapped writes later. */
  CACHED: 2,
  /** Reads and writes come here. It cannot be mapped shared. */
  UNCACHED: 3,
} as const;
export type IoMode = typeof IO_MODE[keyof typeof IO_MODE];

export interface Opened {
  readonly handle: HandleId;
  readonly mode: IoMode;
  readonly backingId: number;
  /** Other opens rely on what the kernel has cached. */
  readonly keepsCache: boolean;
}

export interface AttributeChanges {
  mode?: number;
  uid?: number;
  gid?: number;
  size?: number;
  /** The size comes from ftruncate, not from truncate or O_TRUNC. */
  isByDescriptor?: boolean;
  atime?: Time;
  mtime?: Time;
  /** The caller may not keep set-id bits. */
  dropsSetId?: boolean;
}

export interface ExtendedAttributeChange {
  readonly name: string;
  /** Undefined removes it. */
  readonly value: Uint8Array | undefined;
  /** XATTR_CREATE or XATTR_REPLACE. */
  readonly flags: number;
  /** It is an ACL, and the caller is not in the file's group. */
  readonly dropsSetGid?: boolean;
}

export interface LockRequest {
  readonly handle: HandleId;
  readonly type: "shared" | "exclusive" | "unlock";
  readonly waits: boolean;
  /** The caller's process, or 0 if it is not known. */
  readonly pid: number;
}

export interface Transfer {
  readonly handle: HandleId;
  readonly offset: number;
  /** The kernel is filling or cleaning its cache; no program is calling read or write just now. */
  readonly forCache: boolean;
  /** The reader has O_NOATIME. */
  readonly keepsAccessTime?: boolean;
  /** The writer may not keep set-id bits. */
  readonly dropsSetId?: boolean;
}

/** copy_file_range. */
export interface Copy {
  readonly from: Transfer;
  readonly to: Transfer;
  readonly length: number;
}

export interface DirectoryEntry {
  readonly name: string;
  readonly ino: number;
  readonly type: number;
  /** Where to go on after it. */
  readonly cookie: number;
}

export interface Usage {
  readonly pageSize: number;
  readonly pages: number;
  readonly freePages: number;
  readonly inodes: number;
  readonly freeInodes: number;
}
