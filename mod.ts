/// <reference lib="esnext.disposable" preserve="true" />

/**
 * mmapfs: shared memory with rules.
 *
 * - {@linkcode SharedMemory} shares memory with other processes, with no copy, no mount and no root.
 * - {@linkcode Queue} passes messages between processes, {@linkcode Channel} values, and {@linkcode Mutex} is a lock.
 * - {@linkcode mount} starts the filesystem, and {@linkcode TypedMemory} allocates from its pools.
 * - {@linkcode Vm} is a pure model of mmap on each system of {@linkcode PROFILES}.
 *
 * Importing this needs no permission and loads no native code.
 *
 * @module
 */
export type { MountMode, MountStats } from "./fs/control/documents.ts";
export { type LiveMountOptions, Mount, mount, type MountOptions } from "./fs/mounting/mount.ts";
export { type Advice, Mapping, type ViewConstructor, type WaitOptions } from "./shm/client/mapping.ts";
export {
  type CreateOptions,
  type MapOptions,
  type ObtainOptions,
  type OpenOptions,
  type RootOptions,
  SharedMemory,
  type SharedMemoryStat,
} from "./shm/client/shared_memory.ts";
export { type PoolExtent, type PoolSpace, TypedBlock, TypedMemory } from "./shm/client/typed_memory.ts";
export type { Bytes, Message } from "./shm/sync/bytes.ts";
export { Channel, type ChannelOptions, type Codec } from "./shm/sync/channel.ts";
export type { IterationOptions } from "./shm/sync/iteration.ts";
export { type HeldLock, Mutex } from "./shm/sync/mutex.ts";
export { Queue, type QueueOptions } from "./shm/sync/queue.ts";
export type { BorrowedMessage, Reservation } from "./shm/sync/in_place.ts";
export { ERRNO, type ErrnoName, SystemError } from "./sys/base/errno.ts";
export type { WaitResult } from "./sys/futex/futex.ts";
export type { Bits } from "./vm/rules/bits.ts";
export type {
  FileFacts,
  Freeze,
  Limits,
  MapCall,
  NameCall,
  ObjectAttributes,
  ObjectCall,
  ObjectKind,
  OtherCall,
  ProtectCall,
  RangeCall,
  RemapCall,
  ResizeCall,
  Resource,
  Rights,
  Scope,
  SyncCall,
  Target,
  UnmapCall,
} from "./vm/rules/calls.ts";
export { type Constants, MAP, PROT } from "./vm/rules/constants.ts";
export type { Access } from "./vm/model/descriptor_table.ts";
export { Fault, type FaultCause, Refusal } from "./vm/rules/errors.ts";
export type { OpenOptions as VmOpenOptions } from "./vm/model/files.ts";
export type { VmOptions } from "./vm/model/machine.ts";
export type { Int64, MmapArguments } from "./vm/model/mmap.ts";
export type { PoolDefinition } from "./vm/pools/pools.ts";
export { Process } from "./vm/model/process.ts";
export type { Profile, Rules, Traits } from "./vm/rules/profile.ts";
export { deriveProfile, type ProfileChanges } from "./vm/rules/derive.ts";
export { type ProfileName, PROFILES } from "./vm/profiles/all.ts";
export type { MemoryOffset, RegionInfo } from "./vm/model/queries.ts";
export type { OtherRule, Rule } from "./vm/rules/profile.ts";
export type { Reason } from "./vm/rules/errors.ts";
export { type ObjectInfo, type ObjectOptions, Vm } from "./vm/model/vm.ts";
