import { SystemError } from "../base/errno.ts";
import type { CArgument, CFunction, Runtime, Signature } from "./interface.ts";
import { nodeRuntime } from "./node.ts";
import { pollingOn } from "./polling.ts";

/** The part of bun:ffi in use. */
interface BunFfi {
  dlopen(
    path: string,
    symbols: Record<string, { args: string[]; returns: string }>,
  ): { symbols: Record<string, (...args: CArgument[]) => number | bigint> };
  ptr(bytes: Uint8Array): number;
  toArrayBuffer(address: number, offset: number, length: number): ArrayBuffer;
}

/** A worker cannot end while a call of its is in progress. */
const POLL_SLICE_MILLISECONDS = 1000;
const BUN_TYPES = { i32: "i32", i64: "i64_fast", buffer: "ptr" } as const;

/** Bun is Node, but for its own FFI, which is faster than koffi there, and for libuv's poll, which it lacks. */
export function bunRuntime(): Runtime {
  const node = nodeRuntime((action) => action());
  const ffi = () => process.getBuiltinModule("bun:ffi") as BunFfi;
  /** A function is good only while its library has not been collected. */
  const libraries: object[] = [];
  let errnoCell: Int32Array | undefined;

  function load(path: string, name: string, { parameters, result }: Signature): CFunction {
    const args = parameters.map((type) => BUN_TYPES[type]);
    const library = ffi().dlopen(path, { [name]: { args, returns: BUN_TYPES[result] } });
    libraries.push(library);
    const call = library.symbols[name]!;
    return result === "i32" ? call as CFunction : (...given) => Number(call(...given));
  }

  const view = (address: number, length: number) => ffi().toArrayBuffer(address, 0, length);

  return {
    ...node,
    name: "bun",
    maxViewLength: 2 ** 32 - 1,
    bind(library, name, signature) {
      errnoCell ??= new Int32Array(view(load("libc.so.6", "__errno_location", { parameters: [], result: "i64" })(), 4));
      return load(library, name, signature);
    },
    errno: () => errnoCell![0]!,
    addressOf: (bytes) => ffi().ptr(bytes),
    view,
    readable: pollingOn(node.callAsync, POLL_SLICE_MILLISECONDS),
    adoptSocket(fd, onInput) {
      process.getBuiltinModule("node:net").connect({ fd } as never).on("data", onInput).unref();
    },
    command() {
      throw new SystemError(
        "ENOTSUP",
        "Cannot mount from Bun: the server needs Deno or Node; run `mmapfs mount` instead",
      );
    },
  };
}
