/** Loads the optional fuse-native package, or says why it cannot. */
import { SystemError } from "../../../sys/base/errno.ts";
import { loadPackagedLibrary, requirePackage } from "../../../sys/runtime/node.ts";

export type Callback = (status: number, result?: unknown) => void;

interface FuseNative {
  mount(done: (error: Error | null) => void): void;
  _fuseOptions(): string;
  _op_fgetattr(signal: Callback, path: string, handle: number): void;
  _op_getxattr(signal: Callback, path: string, name: string, into: Uint8Array): void;
  _op_listxattr(signal: Callback, path: string, into: Uint8Array): void;
  _op_getattr(signal: Callback, path: unknown): void;
}

type FuseNativeClass = new (directory: string, operations: object, options: object) => FuseNative;

/** The addon finds only the machine's libfuse 2, although the package has a copy beside it. */
const PACKAGED_LIBFUSE = "fuse-native/prebuilds/linux-x64/libfuse.so";

function withLibfuse(): unknown {
  try {
    return requirePackage("fuse-native");
  } catch (error) {
    if (!String(error).includes("libfuse.so.2")) throw error;
    // The addon takes a reference of its own, so the handle need not be kept.
    loadPackagedLibrary(PACKAGED_LIBFUSE);
    return requirePackage("fuse-native");
  }
}

export function loadFuseNative(): FuseNativeClass {
  try {
    return withLibfuse() as FuseNativeClass;
  } catch (error) {
    const cause = (error as Error).message.split("\n")[0];
    throw new SystemError(
      "ENOENT",
      `Cannot use the fuse-native driver: that optional package does not load here (${cause}); ` +
        "install it with `npm install --ignore-scripts fuse-native`, or use --driver native",
    );
  }
}
