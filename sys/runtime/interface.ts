/** A C type. `i64` also carries addresses, which are below 2^53 and so fit a number. */
export type CType = "i32" | "i64" | "buffer";
export type CArgument = number | bigint | Uint8Array | null;
export type CFunction = (...args: CArgument[]) => number;

export interface Signature {
  readonly parameters: readonly CType[];
  readonly result: "i32" | "i64";
}

export interface Port {
  onmessage: (() => void) | null;
  postMessage(value: unknown): void;
  close(): void;
}

export type SignalName = "SIGUSR1" | "SIGINT" | "SIGTERM" | "SIGHUP" | "SIGCHLD";

/** Everything that differs between Deno, Node and Bun. Nothing native is loaded until a member is called. */
export interface Runtime {
  readonly name: "deno" | "node" | "bun";
  readonly arch: string;
  readonly isLinux: boolean;
  /** The most bytes that one typed array can span. */
  readonly maxViewLength: number;

  bind(library: string, name: string, signature: Signature): CFunction;
  /** Calls a libc function on another thread. Its errno stays there. */
  callAsync(name: string, signature: Signature, args: CArgument[]): Promise<number>;
  errno(): number;
  addressOf(bytes: Uint8Array): number;
  /** A buffer over memory that the caller keeps mapped. */
  view(address: number, length: number): ArrayBuffer;
  /** Makes every view of `buffer` empty. */
  detach(buffer: ArrayBuffer): void;
  /**
   * Resolves when one of `fds` can be read or has hung up. It keeps the process alive, and takes no file I/O thread.
   */
  readable(...fds: number[]): Promise<void>;

  /**
   * Node and Bun: gives a socket to the event loop, which calls back when it has input, and closes it when this thread
   * ends. It does not keep the process alive.
   */
  adoptSocket?(fd: number, onInput: () => void): void;
  /** Deno: `callAsync` that does not keep the process alive. */
  callInBackground?(name: string, signature: Signature, args: CArgument[]): Promise<number>;
  /** For a worker that is about to block: sees to it that `terminate` will stop its JavaScript. */
  beEndable?(): void;
  /** `performance.now`, which a test's fake clock does not stop. */
  now(): number;
  /** A new MessageChannel, which some test environments hide. */
  newChannel(): { port1: Port; port2: Port };
  /** Makes a timer not keep the process alive. */
  unrefTimer(timer: unknown): void;

  args(): string[];
  environment(): Record<string, string>;
  exit(status: number): never;
  onSignal(signal: SignalName, listener: () => void): void;
  /** The command line that runs one of this package's scripts on this runtime. */
  command(script: string, v8Flags?: readonly string[]): string[];
}
