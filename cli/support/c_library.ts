/** Builds preload/ with the user's compiler, once for each version of its sources. */
import { attempt, SystemError } from "../../sys/base/errno.ts";
import { encode } from "../../sys/base/text.ts";
import { chmod } from "../../sys/files/attributes.ts";
import { open, printError, readAll, withFd, writeFile } from "../../sys/files/io.ts";
import {
  isPublic,
  listAt,
  mkdirAt,
  parentOf,
  realPath,
  removeTreeAt,
  renameAt,
  symlinkAt,
} from "../../sys/files/names.ts";
import { fstatfs, lstat } from "../../sys/files/stat.ts";
import { randomToken, self } from "../../sys/process/identity.ts";
import { type Captured, findProgram, processorCount, searchPath, startCapture } from "../../sys/process/processes.ts";
import { AT, O, S } from "../../sys/runtime/constants.ts";
import { packageFile } from "../../sys/runtime/location.ts";
import { runtime } from "../../sys/runtime/runtime.ts";

export const LIBRARY = "libmmapfs.so";
/**
 * Its name in LD_PRELOAD. AddressSanitizer refuses to start unless the first library's name has "libasan.so" in
 * it, for fear of a malloc before its own. This library has no malloc, and passes every call on. The file itself must
 * have another name, or a static AddressSanitizer takes it for a second copy.
 */
const PRELOADED = "libmmapfs-before-libasan.so";
const RULES = ["truncate", "opens", "programs", "environment", "spawn_actions", "seek", "window_copies"];
const PATHS = [...RULES, "paths"];
const DIRECTORY = [...PATHS, "shown_paths", "sockets", "loading"];
/**
 * The library is linked once for each mode, so that a process has only the replacements that it needs. These are the
 * files of preload/library/calls/ that only some modes have.
 */
const MODES = {
  "mount": [],
  "tmpfs": ["truncate"],
  "tmpfs-rules": RULES,
  "directory": DIRECTORY,
  "check": [...PATHS, "watched"],
  "directory-check": [...DIRECTORY, "watched"],
  "directory-alone": [...DIRECTORY, "alone"],
} satisfies Record<string, readonly string[]>;
export type Mode = keyof typeof MODES;

const fileIn = (mode: Mode, name: string) => mode === "mount" ? name : `${mode}/${name}`;
/** The file to preload, within the built directory. It is a link to that mode's LIBRARY. */
export const preloadedFor = (mode: Mode): string => fileIn(mode, PRELOADED);
/** What `build-library` copies. */
export const LIBRARY_ALONE = fileIn("directory-alone", LIBRARY);
const EACH_MODE = Object.keys(MODES) as Mode[];
export const LAUNCHER = "launcher.so";
export const ALIGNED_MALLOC = "aligned_malloc.so";
const HEADERS = ["include/errno.h", "include/fcntl.h", "include/bits/posix_opt.h", "include/sys/mman.h"];
/**
 * Bound at load, because a lookup must not start inside an allocator. Warnings are for CI, not for users' compilers.
 * -O2 would take half as long again, for code that mostly waits for the kernel.
 * Link-time optimization would lose the symbols' versions.
 */
const FLAGS = [
  "-O1",
  "-foptimize-sibling-calls",
  "-fno-omit-frame-pointer",
  "-fno-lto",
  "-pipe",
  "-shared",
  "-fPIC",
  "-fvisibility=hidden",
  "-Wl,-z,now",
];
/** dlopen and syscall must go on by a tail call, which clang makes only with -O2. */
const flagsOf = (path: string) => /\/(loading|opens)\.c$/.test(path) ? ["-O2"] : [];
const PROGRAMS = [LAUNCHER, ALIGNED_MALLOC, ...EACH_MODE.map((mode) => fileIn(mode, LIBRARY))];
const PUBLIC_DIRECTORY = 0o755;
/** A container sees every core of its host, and may have the memory for few compilers. */
const MOST_COMPILERS = 4;

export const bytesOf = (path: string) => withFd(open(path, O.RDONLY), readAll);

/** The file of `build-library` can have any name, so it is known by a version of its symbols. */
export const isPreloadLibrary = (path: string): boolean =>
  /(^|\/)libmmapfs[^/]*$/.test(path) ||
  (attempt(() => new TextDecoder("latin1").decode(bytesOf(path)).includes("\0MMAPFS_UNVERSIONED\0")) ?? false);

/** Of these files, and of how they are built. */
function fingerprint(paths: readonly string[]): string {
  let [low, high] = [0x811c9dc5, 0x9e3779b9];
  for (const bytes of [...paths.map(bytesOf), encode(JSON.stringify([FLAGS, MODES]))]) {
    const words = new Int32Array((bytes.length >> 2) + 1);
    new Uint8Array(words.buffer).set(bytes);
    for (let at = 0; at < words.length; at++) {
      low = Math.imul(low ^ words[at]!, 0x01000193);
      high = Math.imul(high ^ low, 0x5bd1e995) ^ high >>> 15;
    }
  }
  return [low, high].map((half) => (half >>> 0).toString(16).padStart(8, "0")).join("");
}

/** Whatever the umask: COMMAND may switch to another user. */
function setMode(path: string, mode: number): void {
  withFd(open(path, O.PATH), (fd) => chmod(fd, mode));
}

function makeDirectories(path: string): void {
  if (lstat(path)) return;
  makeDirectories(parentOf(path));
  attempt(() => {
    mkdirAt(AT.FDCWD, path, PUBLIC_DIRECTORY);
    return setMode(path, PUBLIC_DIRECTORY);
  }, "EEXIST");
}

function copy(from: string, to: string, names: readonly string[]): void {
  for (const name of names) {
    makeDirectories(parentOf(`${to}/${name}`));
    writeFile(`${to}/${name}`, bytesOf(`${from}/${name}`));
    setMode(`${to}/${name}`, 0o644);
  }
}

/** The first of `caches` that is this user's alone and not noexec, and whose path LD_PRELOAD and `$(...)` can carry. */
function usableCache(caches: readonly (string | undefined)[]): string {
  const isUsable = (path: string | undefined) =>
    path !== undefined && /^\/[^\s:,*?[]*$/.test(path) && attempt(() => {
      makeDirectories(path);
      const { uid, mode } = lstat(path)!;
      return uid === self().uid && (mode & S.IFMT) === S.IFDIR && !(mode & 0o022) &&
        withFd(open(path, O.PATH), fstatfs).allowsExec;
    });
  const temporary = ["/tmp", runtime.environment().TMPDIR, "/var/tmp"].map((path) =>
    path && `${path}/.mmapfs-${self().uid}`
  );
  const cache = [...caches, ...temporary].find(isUsable);
  if (!cache) {
    throw new SystemError(
      "EACCES",
      "Cannot keep the preload library: no cache directory is usable; set XDG_CACHE_HOME to one of your own that is not " +
        "noexec, or for a read-only image run `XDG_CACHE_HOME=/var/cache mmapfs cflags` while it is built",
    );
  }
  return cache;
}

/** Has `fill` make a directory's content, unless it is there. Two processes may do so at once. */
function provide(directory: string, fill: (draft: string) => void): string {
  if (lstat(`${directory}/${LIBRARY}`)) return directory;
  const draft = `${directory}.${randomToken()}`;
  try {
    makeDirectories(draft);
    fill(draft);
    for (const mode of EACH_MODE) symlinkAt(LIBRARY, AT.FDCWD, `${draft}/${preloadedFor(mode)}`);
    if (!lstat(`${directory}/${LIBRARY}`)) attempt(() => removeTreeAt(AT.FDCWD, directory));
    attempt(() => renameAt(AT.FDCWD, draft, AT.FDCWD, directory), "ENOTEMPTY", "EEXIST");
  } finally {
    removeTreeAt(AT.FDCWD, draft);
  }
  return directory;
}

/** The compiler's command, from CC or else PATH. */
export function findCompiler(): string[] | undefined {
  const named = runtime.environment().CC?.trim();
  return (named ? [named.split(/\s+/)] : [["cc"], ["gcc"], ["clang"]]).find(([program]) => findProgram(program!));
}

export const COMPILER_CURE = "install gcc and the libc headers (Debian: apt install gcc libc6-dev), or set CC";

/** Runs the compiler once for each list of arguments, on every core. */
function compile(compiler: readonly string[], jobs: readonly (readonly string[])[]): void {
  const [running, failures] = [[] as (() => Captured)[], [] as Captured[]];
  const finishOne = () => failures.push(...[running.shift()!()].filter(({ code }) => code !== 0));
  for (const args of jobs) {
    if (running.length > Math.min(MOST_COMPILERS, processorCount())) finishOne();
    if (failures.length > 0) break;
    // A compiler finds its own parts by PATH.
    running.push(
      startCapture([findProgram(compiler[0]!)!, ...compiler.slice(1), ...FLAGS, ...args], {
        environment: { PATH: searchPath() },
      }),
    );
  }
  while (running.length > 0) finishOne();
  const lines = failures[0]?.output.split("\n");
  if (!lines) return;
  const cause = lines.find((line) => /error/.test(line)) ?? lines[0];
  throw new SystemError("EIO", `Cannot build the preload library: ${compiler[0]} failed (${cause}); ${COMPILER_CURE}`);
}

/** For an image that is built once and then run by anyone, and for root's programs that become another user. */
const SHARED_CACHE = "/var/cache/mmapfs";

function build(source: string, files: readonly string[], draft: string, isQuiet: boolean): void {
  const compiler = findCompiler();
  if (!compiler) {
    const prebuilt = `or copy ${SHARED_CACHE} from a machine that has one (docs/containers.md)`;
    throw new SystemError(
      "ENOENT",
      `Cannot build the preload library: there is no C compiler (cc); ${COMPILER_CURE}, ${prebuilt}`,
    );
  }
  if (!isQuiet) printError("mmapfs: building the preload library (first use only)");
  copy(source, draft, HEADERS);
  const sources = files.filter((path) => path.endsWith(".c"));
  const objects = sources.map((_, index) => `${draft}/${index}.o`);
  compile(compiler, [
    ...sources.map((path, index) => [`-I${source}/include`, ...flagsOf(path), "-c", path, "-o", objects[index]!]),
    [
      `${source}/launcher.c`,
      "-o",
      `${draft}/${LAUNCHER}`,
    ],
    [`${source}/aligned_malloc.c`, "-o", `${draft}/${ALIGNED_MALLOC}`],
  ]);
  const isIn = (mode: Mode, path: string) => {
    const has = (names: readonly string[]) => names.some((name) => path.endsWith(`/calls/${name}.c`));
    return has(MODES[mode]) || !Object.values(MODES).some(has);
  };
  const link = (mode: Mode) => [
    `-Wl,-soname,${LIBRARY}`,
    ...["-Xlinker", `--version-script=${source}/library/base/versions.map`],
    ...objects.filter((_, index) => isIn(mode, sources[index]!)),
    // Before glibc 2.34 these have some of the replaced functions, and a program may load them only later.
    "-Wl,--no-as-needed",
    // Since then the short names link nothing, but the library alone may be loaded by an older glibc.
    ...mode === "directory-alone"
      ? ["-l:libpthread.so.0", "-l:librt.so.1", "-l:libdl.so.2"]
      : ["-lpthread", "-lrt", "-ldl"],
    ...["-o", `${draft}/${fileIn(mode, LIBRARY)}`],
  ];
  for (const mode of EACH_MODE) makeDirectories(parentOf(`${draft}/${fileIn(mode, LIBRARY)}`));
  compile(compiler, EACH_MODE.map(link));
  for (const path of objects) removeTreeAt(AT.FDCWD, path);
  for (const name of PROGRAMS) setMode(`${draft}/${name}`, PUBLIC_DIRECTORY);
}

/** Whether only root can have changed it. In a user namespace of `run`, root's files have no owner. */
function isRoots(path: string): boolean {
  const stat = attempt(() => lstat(path));
  return stat !== undefined && stat.uid === lstat("/")!.uid && !(stat.mode & 0o022);
}

/** Gives the directory that holds the preload library, the launcher and include/. */
export function builtLibrary({ isQuiet = false } = {}): string {
  const source = packageFile("preload");
  const below = (directory: string) => listAt(AT.FDCWD, directory).sort().map((name) => `${directory}/${name}`);
  const files = below(`${source}/library`).flatMap(below);
  const version = `${runtime.arch}-${
    fingerprint([...files, ...["launcher.c", "aligned_malloc.c", ...HEADERS].map((name) => `${source}/${name}`)])
  }`;
  const { XDG_CACHE_HOME, HOME } = runtime.environment();
  const caches = [XDG_CACHE_HOME && `${XDG_CACHE_HOME}/mmapfs`, HOME && `${HOME}/.cache/mmapfs`];
  const shared = `${SHARED_CACHE}/${version}`;
  // Whoever names a cache wants that one.
  if (!XDG_CACHE_HOME && [SHARED_CACHE, shared, `${shared}/${LIBRARY}`].every(isRoots)) return shared;
  const own = provide(`${usableCache(caches)}/${version}`, (draft) => build(source, files, draft, isQuiet));
  if (self().uid !== 0 || isPublic(realPath(own))) return own;
  // Root's programs may become another user, who cannot read root's home.
  return provide(
    `${usableCache([SHARED_CACHE])}/${version}`,
    (draft) => copy(own, draft, [...HEADERS, ...PROGRAMS]),
  );
}
