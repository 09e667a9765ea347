import { SystemError } from "../base/errno.ts";
import type { CArgument, CFunction, Runtime, Signature } from "./interface.ts";
import { pollingOn } from "./polling.ts";

type Pointer = object | null;
type Symbols = Record<string, (...args: CArgument[]) => unknown>;

/** The part of Deno's API in use, declared here so that the same source compiles for Node. */
export interface DenoApi {
  build: { arch: string; os: string };
  args: string[];
  env: { toObject(): Record<string, string>; delete(name: string): void };
  dlopen(path: string, symbols: Record<string, Signature & { nonblocking: boolean }>): { symbols: Symbols };
  UnsafePointer: { create(address: bigint): Pointer; of(bytes: Uint8Array): Pointer; value(pointer: Pointer): bigint };
  UnsafePointerView: { getArrayBuffer(pointer: Pointer, length: number): ArrayBuffer };
  addSignalListener(signal: string, listener: () => void): void;
  unrefTimer(timer: unknown): void;
  internal: symbol;
  execPath(): string;
  exit(status: number): never;
}

interface Internals {
  core?: { unrefOpPromise?(promise: Promise<unknown>): void };
}

let holdsWebLock = false;

/**
 * Deno lets a terminated worker run until it returns to its event loop, unless it holds a Web Lock. This one is granted
 * at once, and held until just then.
 */
function holdWebLock(): void {
  if (holdsWebLock) return;
  holdsWebLock = true;
  const { locks } =
    (globalThis as { navigator?: { locks?: { request(name: string, hold: () => unknown): unknown } } }).navigator ?? {};
  locks?.request(`mmapfs-${crypto.randomUUID()}`, () => holdsWebLock = false);
}

function permitted<T>(what: string, flag: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof Error) || error.name !== "NotCapable") throw error;
    throw new SystemError("EACCES", `Cannot ${what}: Deno lacks the permission; add ${flag}`);
  }
}

/** Where there is no `node`, Deno puts a stand-in on PATH. If there was no PATH, no other program is then found. */
function environmentOf({ env }: DenoApi): Record<string, string> {
  const { DENO_NODE_SHIM_ACTIVE, PATH = "" } = env.toObject();
  if (DENO_NODE_SHIM_ACTIVE && /^[^:]*\/node_compat_bin$/.test(PATH)) {
    for (const name of ["PATH", "DENO_NODE_SHIM_ACTIVE"]) env.delete(name);
  }
  return env.toObject();
}

/**
 * V8 calls C directly, at a fifth of the cost, only where each 64-bit argument is a bigint and the calling code has seen
 * no other target. So each function gets a caller of its own, compiled from text.
 */
function takingNumbers(call: Symbols[string], { parameters, result }: Signature): CFunction {
  if (result === "i32" && !parameters.includes("i64")) return call as CFunction;
  const names = parameters.map((_, index) => `a${index}`);
  const args = names.map((a, index) =>
    parameters[index] === "i64" ? `Number.isInteger(${a}) ? BigInt(${a}) : ${a}` : a
  );
  return new Function("call", `return (${names}) => Number(call(${args}))`)(call);
}

/** Deno's own API only: the first use of any `node:` module adds half as much again to start-up. */
export function denoRuntime(deno: DenoApi): Runtime {
  const asyncFunctions = new Map<string, Symbols[string]>();
  let errnoCell: Int32Array | undefined;

  function load(library: string, name: string, signature: Signature, nonblocking: boolean): Symbols[string] {
    return permitted("call libc", "--allow-ffi, with no list of libraries", () => {
      // With such a list Deno allows no pointer, and looks for libc in the working directory.
      deno.UnsafePointer.create(1n);
      return deno.dlopen(library, { [name]: { ...signature, nonblocking } }).symbols[name]!;
    });
  }

  function view(address: number, length: number): ArrayBuffer {
    return deno.UnsafePointerView.getArrayBuffer(deno.UnsafePointer.create(BigInt(address)), length);
  }

  function start(name: string, signature: Signature, args: CArgument[]): Promise<unknown> {
    if (!asyncFunctions.has(name)) asyncFunctions.set(name, load("libc.so.6", name, signature, true));
    return asyncFunctions.get(name)!(...args) as Promise<unknown>;
  }

  const callAsync = async (name: string, signature: Signature, args: CArgument[]) =>
    Number(await start(name, signature, args));

  async function callInBackground(name: string, signature: Signature, args: CArgument[]): Promise<number> {
    const call = start(name, signature, args);
    // Deno has no public way. If this one goes, the call merely keeps the process alive until it returns.
    (deno as unknown as Record<symbol, Internals | undefined>)[deno.internal]?.core?.unrefOpPromise?.(call);
    return Number(await call);
  }

  return {
    name: "deno",
    arch: deno.build.arch === "x86_64" ? "x64" : deno.build.arch === "aarch64" ? "arm64" : deno.build.arch,
    isLinux: deno.build.os === "linux",
    maxViewLength: 2 ** 35 - 1,
    bind(library, name, signature) {
      // Found before the first call, because looking for errno after a failure could change it.
      errnoCell ??= new Int32Array(
        view(Number(load("libc.so.6", "__errno_location", { parameters: [], result: "i64" }, false)()), 4),
      );
      return takingNumbers(load(library, name, signature, false), signature);
    },
    callAsync,
    errno: () => errnoCell![0]!,
    addressOf: (bytes) => Number(deno.UnsafePointer.value(deno.UnsafePointer.of(bytes))),
    view,
    detach: (buffer) => void (buffer as unknown as { transfer(length: number): void }).transfer(0),
    readable: pollingOn(callAsync),
    callInBackground,
    beEndable: holdWebLock,
    now: performance.now.bind(performance),
    newChannel: () => new MessageChannel() as never,
    unrefTimer: (timer) => typeof timer === "number" ? deno.unrefTimer(timer) : (timer as { unref(): void }).unref(),
    args: () => deno.args,
    environment: () => permitted("start a process", "--allow-env", () => environmentOf(deno)),
    exit: (status) => deno.exit(status),
    onSignal: (signal, listener) => deno.addSignalListener(signal, listener),
    command: (script, v8Flags = []) => [
      deno.execPath(),
      ...["run", "--quiet", "--allow-all", "--no-config", "--no-lock", "--no-npm"],
      ...(v8Flags.length > 0 ? [`--v8-flags=${v8Flags.join(",")}`] : []),
      script,
    ],
  };
}
