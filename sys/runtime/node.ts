import type { CArgument, CFunction, CType, Runtime, Signature } from "./interface.ts";
import { bundledError, packageRequire } from "./location.ts";
import { guardTermination } from "./safe_termination.ts";

type KoffiFunction = CFunction & { async(...args: unknown[]): void };

/** The part of koffi's API in use. */
interface Koffi {
  load(path: string): { func(name: string, result: string, parameters: string[]): KoffiFunction };
  errno(): number;
  address(bytes: Uint8Array): bigint;
  view(address: bigint, length: number): ArrayBuffer;
  node: { poll(fd: number, options: object, callback: () => void): { close(): void } };
}

const KOFFI_TYPES: Record<CType, string> = { i32: "int32_t", i64: "int64_t", buffer: "void *" };

/** Loads an npm package that only Node can use. */
export function requirePackage(name: string): unknown {
  return packageRequire()(name);
}

function loadKoffi(): Koffi {
  try {
    return requirePackage("koffi") as Koffi;
  } catch (error) {
    throw (error as { code?: string }).code === "MODULE_NOT_FOUND" ? bundledError("the package koffi") : error;
  }
}

/** Loads a shared library from an npm package, for an addon that needs it but does not say where it is. */
export function loadPackagedLibrary(file: string): unknown {
  return loadKoffi().load(packageRequire().resolve(file));
}

/** Undefined under --pending-deprecation, which would warn of it, and under the permission model. */
function internalDetacher(): ((buffer: ArrayBuffer) => void) | undefined {
  const { binding } = process as unknown as {
    binding(name: string): { detachArrayBuffer?(buffer: ArrayBuffer): void };
  };
  try {
    return binding.name === "binding" ? binding("buffer").detachArrayBuffer : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Node 20 has no `transfer`, and koffi's buffers resist `structuredClone`. A BYOB read does take its buffer away, and
 * the function that it uses for that is three times as fast when called alone.
 */
function bufferDetacher(): (buffer: ArrayBuffer) => void {
  const { transfer } = ArrayBuffer.prototype as { transfer?: (length: number) => void };
  if (transfer) return (buffer) => transfer.call(buffer, 0);
  const internal = internalDetacher();
  if (internal) return internal;
  const { ReadableStream } = process.getBuiltinModule("node:stream/web");
  const reader = new ReadableStream({ type: "bytes" }).getReader({ mode: "byob" });
  void reader.cancel();
  return (buffer) => void reader.read(new Uint8Array(buffer));
}

/** `guarded` runs the calls into koffi that make JavaScript objects. */
export function nodeRuntime(guarded = guardTermination()): Runtime {
  const { performance } = process.getBuiltinModule("node:perf_hooks");
  let loaded: Koffi | undefined;
  let detach: ((buffer: ArrayBuffer) => void) | undefined;
  const koffi = () => loaded ??= guarded(loadKoffi);
  const libraries = new Map<string, ReturnType<Koffi["load"]>>();
  const asyncFunctions = new Map<string, KoffiFunction>();

  function bind(library: string, name: string, { parameters, result }: Signature): KoffiFunction {
    const { load } = koffi();
    return guarded(() => {
      if (!libraries.has(library)) libraries.set(library, load(library));
      return libraries.get(library)!.func(name, KOFFI_TYPES[result], parameters.map((type) => KOFFI_TYPES[type]));
    });
  }

  function callAsync(name: string, signature: Signature, args: CArgument[]): Promise<number> {
    if (!asyncFunctions.has(name)) asyncFunctions.set(name, bind("libc.so.6", name, signature));
    return new Promise((resolve, reject) => {
      asyncFunctions.get(name)!.async(...args, (error: unknown, result: number) => {
        if (error) reject(error);
        else resolve(result);
      });
    });
  }

  return {
    name: "node",
    arch: process.arch,
    isLinux: process.platform === "linux",
    maxViewLength: Math.min(process.getBuiltinModule("node:buffer").constants.MAX_LENGTH, 2 ** 35 - 1),
    bind,
    callAsync,
    errno: () => koffi().errno(),
    addressOf: (bytes) => Number(koffi().address(bytes)),
    view(address, length) {
      const { view } = koffi();
      return guarded(() => view(BigInt(address), length));
    },
    detach: (buffer) => (detach ??= bufferDetacher())(buffer),
    readable: (...fds) =>
      new Promise((resolve) => {
        const watches = fds.map((fd) =>
          koffi().node.poll(fd, { readable: true, disconnect: true }, () => {
            for (const watch of watches.splice(0)) watch.close();
            // koffi calls back outside Node's callback scope, where a promise's reactions would not run.
            setImmediate(resolve);
          })
        );
      }),
    adoptSocket(fd, onInput) {
      const { Socket } = process.getBuiltinModule("node:net");
      new Socket({ fd, readable: true, writable: false }).on("data", onInput).unref();
    },
    now: () => performance.now(),
    newChannel: () => new (process.getBuiltinModule("node:worker_threads").MessageChannel)() as never,
    unrefTimer: (timer) => void (timer as { unref(): void }).unref(),
    args: () => process.argv.slice(2),
    environment: () => ({ ...process.env } as Record<string, string>),
    exit: (status) => process.exit(status),
    onSignal: (signal, listener) => void process.on(signal, listener),
    command: (script, v8Flags = []) => [process.execPath, ...v8Flags, script],
  };
}
