import { attempt, ERRNO } from "../base/errno.ts";
import { cString, decode, encode } from "../base/text.ts";
import {
  close,
  duplicate,
  open,
  pipe,
  readAll,
  readText,
  setCloseOnExec,
  waitReadable,
  withFd,
  writeFile,
} from "../files/io.ts";
import { canAccess, realPath } from "../files/names.ts";
import { lstat } from "../files/stat.ts";
import { ACCESS, O, S } from "../runtime/constants.ts";
import { check, errorOf, libc, setInt64, struct, SYSCALL, syscall } from "../runtime/libc.ts";
import { runtime } from "../runtime/runtime.ts";

/** A NULL-terminated array of C strings, in one buffer. */
export function stringArray(strings: readonly string[]): Uint8Array {
  const encoded = strings.map(encode);
  let at = (strings.length + 1) * 8;
  const { bytes, view } = struct(encoded.reduce((sum, item) => sum + item.length + 1, at));
  const base = runtime.addressOf(bytes);
  encoded.forEach((item, index) => {
    setInt64(view, index * 8, base + at);
    bytes.set(item, at);
    at += item.length + 1;
  });
  return bytes;
}

/** Changes to this process's environment. Undefined removes a variable. */
export type Environment = Record<string, string | undefined>;

export function variableArray(variables: Environment): Uint8Array {
  return stringArray(Object.entries(variables).filter(([, text]) => text !== undefined).map((pair) => pair.join("=")));
}

const environmentArray = (changes: Environment = {}) => variableArray({ ...runtime.environment(), ...changes });

export interface SpawnOptions {
  /** The child's descriptors by number. A hole is inherited if it is a standard stream. */
  readonly fds?: readonly (number | undefined)[];
  readonly environment?: Environment;
  /** A session of its own keeps the terminal's signals away from the child. */
  readonly newSession?: boolean;
  readonly directory?: string;
  /** What `ps` shows in place of the program. */
  readonly name?: string;
}

const SPAWN = { SETSIGMASK: 0x08, SETSID: 0x80, STRUCT_SIZE: 512 } as const;

/** Starts a program found on PATH, and gives its pid. */
export function spawn(
  argv: readonly string[],
  { fds = [], environment, newSession, directory, name }: SpawnOptions = {},
): number {
  const [args, variables] = [stringArray([name ?? argv[0]!, ...argv.slice(1)]), environmentArray(environment)];
  const [actions, attributes, pid] = [struct(SPAWN.STRUCT_SIZE).bytes, struct(SPAWN.STRUCT_SIZE).bytes, struct(4)];
  // Copies above every target, so that placing one descriptor cannot overwrite another.
  // The standard streams are named too, because Node marks them close-on-exec.
  const wanted = Array.from(
    { length: Math.max(3, fds.length) },
    (_, target) => fds[target] ?? (target < 3 ? target : undefined),
  );
  const copies = wanted.map((fd) => fd === undefined ? undefined : duplicate(fd, wanted.length));
  libc.posix_spawn_file_actions_init(actions);
  copies.forEach((fd, target) => fd === undefined || libc.posix_spawn_file_actions_adddup2(actions, fd, target));
  if (directory) libc.posix_spawn_file_actions_addchdir_np(actions, cString(directory));
  libc.posix_spawnattr_init(attributes);
  libc.posix_spawnattr_setflags(attributes, SPAWN.SETSIGMASK | (newSession ? SPAWN.SETSID : 0));
  const errno = libc.posix_spawnp(pid.bytes, cString(argv[0]!), actions, attributes, args, variables);
  libc.posix_spawn_file_actions_destroy(actions);
  for (const fd of copies) if (fd !== undefined) close(fd);
  if (errno !== 0) throw errorOf(errno);
  return expectChild(pid.view.getInt32(0, true));
}

/** The children that `waitFor` is yet to be called on. */
const expected = new Set<number>();
let reapsOrphans = false;

/** Keeps `reapOrphans` from taking a child's status. */
export function expectChild(pid: number): number {
  expected.add(pid);
  return pid;
}

function reapUnexpected(): void {
  const WAIT = { ALL: 0, NOHANG: 1, EXITED: 4, NOWAIT: 0x1000000, pidAt: 16 } as const;
  for (;;) {
    const { bytes, view } = struct(128);
    libc.waitid(WAIT.ALL, 0, bytes, WAIT.EXITED | WAIT.NOHANG | WAIT.NOWAIT);
    const pid = view.getInt32(WAIT.pidAt, true);
    if (pid === 0 || expected.has(pid)) return;
    libc.waitpid(pid, null, WAIT.NOHANG);
  }
}

/** From now on, reaps the orphans that the kernel gives to the first process of a pid namespace. */
export function reapOrphans(): void {
  reapsOrphans = true;
  runtime.onSignal("SIGCHLD", reapUnexpected);
}

/** Replaces this process. */
export function exec(argv: readonly string[], changes?: Environment): never {
  // Node marks the standard streams close-on-exec.
  for (const fd of [0, 1, 2]) setCloseOnExec(fd, false);
  libc.execvpe(cString(argv[0]!), stringArray(argv), environmentArray(changes));
  throw errorOf(runtime.errno());
}

/** How a process ended: `signal` is 0 if it exited, and `code` is 128 + `signal` if it did not. */
export interface Ending {
  readonly code: number;
  readonly signal: number;
}

/** Blocks until a child has ended. */
export function waitFor(pid: number): Ending {
  const { bytes, view } = struct(4);
  while (libc.waitpid(pid, bytes, 0) < 0) {
    if (runtime.errno() !== ERRNO.EINTR) throw errorOf(runtime.errno());
  }
  expected.delete(pid);
  if (reapsOrphans) reapUnexpected();
  return endingOf(view.getInt32(0, true));
}

/** Reads a status of wait(2). */
export function endingOf(status: number): Ending {
  const signal = status & 0x7f;
  return { signal, code: signal ? 128 + signal : status >> 8 & 0xff };
}

/** `output` is both of a program's streams. */
export type Captured = Ending & { readonly output: string };

/** Starts a program, and gives the function that waits for its end. */
export function startCapture(argv: readonly string[], options: SpawnOptions = {}): () => Captured {
  const [reader, writer] = pipe();
  const start = (nothing: number) => spawn(argv, { ...options, fds: [nothing, writer, writer, ...options.fds ?? []] });
  try {
    const pid = withFd(writer, () => withFd(open("/dev/null", O.RDONLY), start));
    return () => ({ output: decode(withFd(reader, readAll)).trim(), ...waitFor(pid) });
  } catch (error) {
    close(reader);
    throw error;
  }
}

export const capture = (argv: readonly string[], options?: SpawnOptions): Captured => startCapture(argv, options)();

export function processorCount(): number {
  const SC_NPROCESSORS_ONLN = 84;
  return libc.sysconf(SC_NPROCESSORS_ONLN);
}

/** A descriptor that becomes readable when the process ends. */
export function openPidfd(pid: number): number {
  return check(syscall(SYSCALL.pidfd_open, pid, 0));
}

/** Waits for any process to end, child or not. */
export function waitUntilGone(pid: number, milliseconds: number): void {
  attempt(() => withFd(openPidfd(pid), (fd) => waitReadable(fd, milliseconds)));
}

export function kill(pid: number, signal: number): void {
  libc.kill(pid, signal);
}

/** Whether a process has that number, also if /proc hides it. */
export function exists(pid: number): boolean {
  return libc.kill(pid, 0) === 0 || runtime.errno() !== ERRNO.ESRCH;
}

/** What `ps` and `top` call this process: at most 15 bytes. */
export function setProcessName(name: string): void {
  attempt(() => writeFile("/proc/self/comm", name));
}

const OOM_SCORE = "/proc/self/oom_score_adj";

export const oomScore = (): number => Number(attempt(() => readText(OOM_SCORE)) ?? 0);

/** False if that is not allowed. Anyone may raise it. */
export function setOomScore(score: number): boolean {
  return attempt(() => {
    writeFile(OOM_SCORE, String(score));
    return true;
  }) ?? false;
}

export function ignoreSignal(signal: number): void {
  const SIG_IGN = 1;
  libc.signal(signal, SIG_IGN);
}

/** Where programs are looked for, also when PATH is not set. */
export const searchPath = (): string => runtime.environment().PATH ?? "/usr/local/bin:/usr/bin:/bin";

/** The file that running `command` would execute. */
export function findProgram(command: string): string | undefined {
  const directories = searchPath().split(":");
  const candidates = command.includes("/") ? [command] : directories.map((path) => `${path || "."}/${command}`);
  return candidates.find((path) =>
    canAccess(path, ACCESS.EXECUTE) && (lstat(realPath(path))!.mode & S.IFMT) === S.IFREG
  );
}

const RUSAGE = { ofThread: 1, nivcsw: 136, size: 144 } as const;
const usage = struct(RUSAGE.size);

/** How often this thread has had to give its core to another. */
export function timesPreempted(): number {
  libc.getrusage(RUSAGE.ofThread, usage.bytes);
  return usage.view.getUint32(RUSAGE.nivcsw, true);
}
