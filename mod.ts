/// <reference lib="esnext.disposable" preserve="true" />

/**
 * mmapfs: shared memory with rules.
 *
 * - {@linkcode SharedMemory} shares memory with other processes, with no copy, no mount and no root.
 * - {@linkcode mount} starts the filesystem, and {@linkcode TypedMemory} allocates from its pools.
 * - {@linkcode Vm} is a pure model of mmap on seven systems.
 *
 * Importing this needs no permission and loads no native code.
 *
 * @module
 */
export type { MountMode, MountStats } from "./fs/control/documents.ts";
export { type LiveMountOptions, Mount, mount, type MountOptions } from "./fs/mount.ts";
export { type Advice, Mapping, type ViewConstructor, type WaitOptions } from "./shm/mapping.ts";
export {
  type CreateOptions,
  type MapOptions,
  type OpenOptions,
  type RootOptions,
  SharedMemory,
  type SharedMemoryStat,
} from "./shm/shared_memory.ts";
export { type PoolExtent, type PoolSpace, TypedBlock, TypedMemory } from "./shm/typed_memory.ts";
export { ERRNO, type ErrnoName, SystemError } from "./sys/errno.ts";
export type { WaitResult } from "./sys/futex.ts";
export type { Bits } from "./vm/bits.ts";
export type {
  FileFacts,
  Freeze,
  Limits,
  MapCall,
  ObjectAttributes,
  ObjectKind,
  ProtectCall,
  RangeCall,
  RemapCall,
  Resource,
  Rights,
  SyncCall,
  Target,
  UnmapCall,
} from "./vm/calls.ts";
export { type Constants, MAP, PROT } from "./vm/constants.ts";
export type { Access } from "./vm/descriptors.ts";
export { Fault, type FaultCause, Refusal } from "./vm/errors.ts";
export type { OpenOptions as VmOpenOptions } from "./vm/files.ts";
export type { VmOptions } from "./vm/machine.ts";
export type { Int64, MmapArguments } from "./vm/mmap.ts";
export type { PoolDefinition } from "./vm/pools.ts";
export { Process } from "./vm/process.ts";
export { deriveProfile, type Profile, type ProfileChanges, type Rules, type Traits } from "./vm/profile.ts";
export { type ProfileName, PROFILES } from "./vm/profiles.ts";
export type { MemoryOffset, RegionInfo } from "./vm/queries.ts";
export type { Reason, Rule } from "./vm/rule.ts";
export { type ObjectInfo, type ObjectOptions, Vm } from "./vm/vm.ts";
