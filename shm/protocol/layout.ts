/** The names below a mount that clients rely on. preload/library/base/protocol.h has the same. */

/** The control directory of a mount, and the metadata directory of a store. */
export const CONTROL = ".mmapfs";
/** Takes calls that have no descriptor of their own. An open of it can hold pool pages. */
export const CALL_FILE = "call";
/** A directory in which any name of a pool can be looked up, written by `typedName`. */
export const TYPED_DIRECTORY = "typed";
/** Names the mount that the client libraries use. */
export const ROOT_VARIABLE = "MMAPFS_ROOT";
/** Set under `run` when the C library may be handed backing files. */
export const DIRECT_VARIABLE = "MMAPFS_DIRECT";
export const DEFAULT_ROOT = "/dev/shm";

/** A pool's name as one component: slashes and commas change places. It is its own inverse. */
export function typedName(name: string): string {
  return name.replace(/[/,]/g, (mark) => mark === "/" ? "," : "/");
}
