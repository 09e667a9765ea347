import { pagesIn } from "../ranges/spans.ts";
import { bitReader, type Bits, type Family } from "../rules/bits.ts";
import { MAP, MCL, PROT } from "../rules/constants.ts";
import { transfer } from "./access.ts";
import { AddressSpace } from "./address_space.ts";
import { type Access, type Descriptor, DescriptorTable, fileError } from "./descriptor_table.ts";
import * as files from "./files.ts";
import type { Machine } from "./machine.ts";
import { type Int64, Mmap, type MmapArguments, signed, unsigned } from "./mmap.ts";
import { createHandle, deleteHandle, shmCtl, useHandle } from "./qnx_calls.ts";
import { describe, type MemoryOffset, memoryOffset, type RegionInfo } from "./queries.ts";
import { mprotect, msync, munmap, pageRange } from "./range_calls.ts";

const bytesOf = (data: Uint8Array | string) => typeof data === "string" ? new TextEncoder().encode(data) : data;

/** A process of a {@linkcode Vm}. A refused call throws a {@linkcode Refusal}, and a bad access a {@linkcode Fault}. */
export class Process {
  readonly #machine: Machine;
  readonly #privileged: boolean;
  readonly #descriptors: DescriptorTable;
  readonly #addressSpace: AddressSpace;
  #exited = false;

  /** @internal */
  constructor(machine: Machine, privileged: boolean, parent?: Process) {
    this.#machine = machine;
    this.#privileged = privileged;
    this.#descriptors = new DescriptorTable(machine.maxDescriptors, (object, step) => machine.refer(object, step));
    this.#addressSpace = new AddressSpace(machine);
    this.#addressSpace.reset(parent === undefined);
    if (!parent) return;
    this.#descriptors.inherit(parent.#descriptors);
    for (const region of parent.#space.all()) this.#addressSpace.add(region.clone());
  }

  #checkRunning(): void {
    if (this.#exited) throw fileError("make a call", "ESRCH", "running", "the process has exited");
  }

  get #space(): AddressSpace {
    this.#checkRunning();
    return this.#addressSpace;
  }

  get #table(): DescriptorTable {
    this.#checkRunning();
    return this.#descriptors;
  }

  #bits(family: Family, bits: Bits): number {
    return bitReader(family, this.#machine.profile.constants)(bits);
  }

  /** Opens an object, as open and shm_open do, at the lowest free descriptor. */
  open(name: string, options: files.OpenOptions = {}): number {
    return this.#table.add(() => files.open(this.#machine, name, options), options.closeOnExec ?? false);
  }

  /** shm_open, under the system's rules for names and flags. A name of `null` is SHM_ANON. */
  shmOpen(name: string | null, flags: Bits): number {
    return this.#table.add(() => files.shmOpen(this.#machine, name, this.#bits("O_", flags)), true);
  }

  /** shm_unlink, under the system's rules for names. */
  shmUnlink(name: string): void {
    files.checkName(this.#machine, "shm_unlink", name, 0);
    this.unlink(name);
  }

  /** Checks the arguments of sem_open. The model has no semaphores. */
  semOpen(name: string, flags: Bits = 0, value = 0): void {
    files.checkName(this.#machine, "sem_open", name, this.#bits("O_", flags), value);
  }

  /** QNX's shm_ctl. With SHMCTL_TYMEM, `paddr` is a typed-memory descriptor. */
  shmCtl(fd: number, flags: Bits, paddr: Int64, size: Int64): void {
    shmCtl(this.#machine, this.#table, fd, this.#bits("SHMCTL_", flags), signed(paddr), signed(size));
  }

  /** QNX's shm_create_handle. `mapsOnly` is SHM_CREATE_HANDLE_OPT_NOFD. */
  createHandle(fd: number, recipient: Process, access: Access, options?: { mapsOnly?: boolean }): number {
    return createHandle(
      this.#machine,
      this.#table.get("share", fd).file,
      recipient,
      access,
      options?.mapsOnly ?? false,
    );
  }

  /** QNX's shm_open_handle. */
  openHandle(handle: number, access: Access): number {
    return useHandle(
      this.#machine,
      { handle, process: this, access, toMap: false },
      (file) => this.#table.add(() => file, true),
    );
  }

  /** QNX's mmap_handle. */
  mmapHandle(handle: number, args: Omit<MmapArguments, "fd">): bigint {
    const writes = this.#machine.readProt(args.prot) & PROT.WRITE && this.#machine.readFlags(args.flags) & MAP.SHARED;
    return useHandle(this.#machine, { handle, process: this, access: writes ? "rw" : "r", toMap: true }, (file) => {
      const fd = this.#table.add(() => file, true);
      try {
        return this.mmap({ ...args, fd });
      } finally {
        this.close(fd);
      }
    });
  }

  /** QNX's shm_delete_handle. */
  deleteHandle(handle: number): void {
    deleteHandle(this.#machine, handle);
  }

  /** posix_typed_mem_open. */
  openTyped(name: string, { access = "rw", tflag = 0 }: { access?: Access; tflag?: Bits } = {}): number {
    const flag = this.#bits("POSIX_TYPED_MEM_", tflag);
    return this.#table.add(() => files.openTyped(this.#machine, name, access, flag, this.#privileged), false);
  }

  /** A second descriptor for the same open file. */
  dup(fd: number): number {
    const { file } = this.#table.get("duplicate", fd);
    return this.#table.add(() => file, false);
  }

  /** Closes a descriptor. Only RISC/os then unmaps. */
  close(fd: number): void {
    this.#close(this.#table.get("close", fd));
  }

  #close(descriptor: Descriptor): void {
    this.#table.remove(descriptor);
    if (!this.#machine.profile.traits.overlaysData) return;
    for (const { source, start, end } of this.#space.all()) {
      if (source.descriptor === descriptor) this.#space.unmap(start, end);
    }
  }

  /** Removes a name. The object lives on while it is open or mapped. */
  unlink(name: string): void {
    this.#checkRunning();
    files.unlink(this.#machine, name);
  }

  /** The size that fstat gives. */
  size(fd: number): bigint {
    return this.#table.get("stat", fd).file.size;
  }

  /** Sets an object's size. */
  ftruncate(fd: number, size: Int64): void {
    if (signed(size) < 0n) {
      throw fileError(`resize descriptor ${fd}`, "EINVAL", "positive-size", "the size is negative");
    }
    files.truncate(this.#machine, this.#table.get("resize", fd).file, signed(size));
  }

  /** posix_fallocate. */
  fallocate(fd: number, offset: Int64, length: Int64): void {
    if (signed(offset) < 0n || signed(length) <= 0n) {
      throw fileError(`allocate in descriptor ${fd}`, "EINVAL", "positive-length", "the range is empty or negative");
    }
    files.allocate(this.#machine, this.#table.get("allocate in", fd).file, signed(offset) + signed(length));
  }

  /** Sets a descriptor's position. */
  seek(fd: number, position: Int64): void {
    const { file } = this.#table.get("seek", fd);
    if (signed(position) < 0n) {
      throw fileError(`seek in ${file.name}`, "EINVAL", "positive-offset", "the offset is negative");
    }
    if (file.kind === "shm") files.checkOther(this.#machine, "lseek", signed(position), file.size);
    file.position = signed(position);
  }

  /** read, or pread if `offset` is given. */
  read(fd: number, length: number, offset?: Int64): Uint8Array {
    const { file } = this.#table.get("read", fd);
    const bytes = files.read(this.#machine, file, length, offset === undefined ? offset : signed(offset));
    if (offset === undefined) file.position += BigInt(bytes.length);
    return bytes;
  }

  /** write, or pwrite if `offset` is given. A string is written as UTF-8. */
  write(fd: number, data: Uint8Array | string, offset?: Int64): void {
    const { file } = this.#table.get("write", fd);
    const end = files.write(this.#machine, file, bytesOf(data), offset === undefined ? offset : signed(offset));
    if (offset === undefined) file.position = end;
  }

  /** Gives what the system's mmap returns: the address, or 0 on RISC/os. */
  mmap(args: MmapArguments): bigint {
    return new Mmap(this.#machine, this.#space, this.#descriptors, args).run();
  }

  /** Unmaps a range, splitting regions at its ends. `initOptional` is QNX's UNMAP_INIT_OPTIONAL. */
  munmap(addr: Int64, length: Int64, options?: { initOptional?: boolean }): void {
    munmap(this.#machine, this.#space, pageRange(this.#machine, addr, length), options?.initOptional ?? false);
  }

  /** Changes the protection of a range. */
  mprotect(addr: Int64, length: Int64, prot: Bits): void {
    mprotect(this.#machine, this.#space, pageRange(this.#machine, addr, length), this.#machine.readProt(prot));
  }

  /** Checks an msync. Writes reach their object at once here. */
  msync(addr: Int64, length: Int64, flags: Bits): void {
    msync(this.#machine, this.#space, pageRange(this.#machine, addr, length), this.#bits("MS_", flags));
  }

  /** Locks the present mappings (MCL_CURRENT), later ones (MCL_FUTURE), or both. */
  mlockall(flags: Bits): void {
    files.checkOther(this.#machine, "mlockall");
    const bits = this.#bits("MCL_", flags);
    if (bits === 0 || bits & ~(MCL.CURRENT | MCL.FUTURE)) {
      throw fileError("lock memory", "EINVAL", "known-flags", "the flags are not MCL_CURRENT, MCL_FUTURE or both");
    }
    if (bits & MCL.CURRENT) {
      if (pagesIn(this.#space.all()) > this.#machine.lockablePages) {
        throw fileError("lock memory", "ENOMEM", "lock-limit", "the mappings exceed the limit on locked memory");
      }
      this.#space.setLocked(true);
    }
    this.#space.locksFuture = (bits & MCL.FUTURE) !== 0;
  }

  /** Undoes mlockall. */
  munlockall(): void {
    this.#space.setLocked(false);
    this.#space.locksFuture = false;
  }

  /** Reads memory. With `execute`, it is an instruction fetch. */
  load(addr: Int64, length: number, options?: { execute?: boolean }): Uint8Array {
    const bytes = new Uint8Array(length);
    transfer(this.#machine, this.#space, unsigned(addr), bytes, options?.execute ? PROT.EXEC : PROT.READ);
    return bytes;
  }

  /** Writes memory. A string is written as UTF-8. */
  store(addr: Int64, data: Uint8Array | string): void {
    transfer(this.#machine, this.#space, unsigned(addr), bytesOf(data), PROT.WRITE);
  }

  /** posix_typed_mem_get_info: the most that one mmap on `fd` could allocate now. */
  typedLength(fd: number): bigint {
    const { name, pool, tflag } = this.#table.get("query", fd).file;
    if (!pool) throw fileError(`query ${name}`, "ENODEV", "typed-memory", "it is not typed memory");
    return this.#machine.addressOf(this.#machine.allocator.available(pool, tflag));
  }

  /** posix_mem_offset and mem_offset. */
  memoryOffset(addr: Int64, length: Int64): MemoryOffset {
    return memoryOffset(this.#machine, this.#space, this.#descriptors, unsigned(addr), unsigned(length));
  }

  /** Its regions, in order of address. */
  regions(): RegionInfo[] {
    return this.#space.all().map(describe);
  }

  /** A child with the same descriptors and mappings. Private pages are copied on write; locks are not inherited. */
  fork(): Process {
    if (this.#space.all().reduce((sum, region) => sum + region.charge, 0) > this.#machine.freePages) {
      throw fileError("fork", "ENOMEM", "memory", "too little memory is left for the child's private pages");
    }
    return new Process(this.#machine, this.#privileged, this);
  }

  /** Drops every mapping, and the descriptors that are close-on-exec. */
  exec(): void {
    this.#space.reset(true);
    this.#table.devices.clear();
    for (const descriptor of this.#table.all()) if (descriptor.closeOnExec) this.#close(descriptor);
  }

  /** Lets go of everything. */
  exit(): void {
    this.#space.reset(false);
    for (const descriptor of this.#table.all()) this.#table.remove(descriptor);
    this.#exited = true;
  }
}
