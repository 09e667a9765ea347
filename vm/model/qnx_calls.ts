/** QNX's shm_ctl and handles in the model. */
import { MAP, OPEN, SHMCTL } from "../rules/constants.ts";
import { refuseControl, refuseHandle } from "../rules/decide.ts";
import { Refusal } from "../rules/errors.ts";
import { controlTflag, givesMemory, NO_POOL_ROOM, NO_SUCH_ADDRESS } from "../rules/policy.ts";
import { type Access, type DescriptorTable, fileError, OpenFile } from "./descriptor_table.ts";
import { resize } from "./files.ts";
import type { Machine } from "./machine.ts";
import { choosePages, initialize } from "./physical.ts";

const MODES = { r: OPEN.RDONLY, w: OPEN.WRONLY, rw: OPEN.RDWR } as const;

function place(machine: Machine, table: DescriptorTable, flags: number, address: bigint, size: bigint) {
  const pages = machine.pagesFor(size);
  if (!(flags & SHMCTL.TYMEM)) {
    return choosePages(machine, { flags: flags & SHMCTL.ANON ? MAP.ANON : 0, offset: address }, undefined, pages);
  }
  const { name, pool, tflag } = table.get("allocate from", Number(address)).file;
  if (!pool) throw fileError(`allocate from ${name}`, "ENODEV", "typed-memory", "it is not typed memory");
  return machine.allocator.choose(pool, controlTflag(flags, tflag), 0, pages);
}

export function shmCtl(
  machine: Machine,
  table: DescriptorTable,
  fd: number,
  flags: number,
  address: bigint,
  size: bigint,
): void {
  const { file } = table.get("control", fd);
  const { object, kind, writable } = file;
  const { isSpecial, isSealed } = object;
  const reason = refuseControl(machine.profile, {
    flags,
    address,
    size,
    pageSize: machine.pageBytes,
    kind,
    writable,
    isSpecial,
    isSealed,
  });
  if (reason) throw new Refusal(`shm_ctl ${file.name}`, reason);
  if (flags & (SHMCTL.PHYS | SHMCTL.TYMEM)) {
    const spans = place(machine, table, flags, address, size);
    if (!spans) throw new Refusal(`shm_ctl ${file.name}`, flags & SHMCTL.ANON ? NO_POOL_ROOM : NO_SUCH_ADDRESS);
    resize(machine, file, machine.addressOf(machine.pagesFor(size)));
    for (const span of object.placement = spans) {
      if (flags & SHMCTL.ANON) initialize(machine, span, 0);
      machine.allocator.hold(span);
    }
  } else if (givesMemory(flags)) resize(machine, file, size);
  object.isSpecial ||= givesMemory(flags);
  object.isSealed = (flags & SHMCTL.SEAL) !== 0;
}

export function createHandle(
  machine: Machine,
  file: OpenFile,
  process: object,
  access: Access,
  mapsOnly: boolean,
): number {
  const allowed = MODES[!file.writable ? "r" : file.readable ? "rw" : "w"];
  const reason = refuseHandle(machine.profile, {
    flags: MODES[access],
    options: 0,
    allowed,
    wantsBarredDescriptor: false,
  });
  if (reason) throw new Refusal(`make a handle for ${file.name}`, reason);
  machine.handles.set(++machine.lastHandle, { object: file.object, process, access, mapsOnly });
  machine.refer(file.object, 1);
  return machine.lastHandle;
}

/** Gives `use` the object of a handle, which is then spent. */
export function useHandle<T>(
  machine: Machine,
  { handle, process, access, toMap }: { handle: number; process: object; access: Access; toMap: boolean },
  use: (file: OpenFile) => T,
): T {
  const found = machine.handles.get(handle);
  const own = found?.process === process ? found : undefined;
  const call = {
    flags: MODES[access],
    options: 0,
    allowed: own && MODES[own.access],
    wantsBarredDescriptor: !toMap && own?.mapsOnly === true,
  };
  const reason = refuseHandle(machine.profile, call);
  if (reason) throw new Refusal(`use handle ${handle}`, reason);
  try {
    return use(new OpenFile(`handle ${handle}`, own!.object, access));
  } finally {
    deleteHandle(machine, handle);
  }
}

export function deleteHandle(machine: Machine, handle: number): void {
  const found = machine.handles.get(handle);
  if (!found) throw fileError(`delete handle ${handle}`, "ESRCH", "own-handle", "there is no such handle");
  machine.handles.delete(handle);
  machine.refer(found.object, -1);
}
