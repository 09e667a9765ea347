import type { Freeze, Scope } from "../../vm/rules/calls.ts";
import type { MountStats } from "../control/documents.ts";
import type { Setting } from "../options/options.ts";
import type { Started } from "./start.ts";

/** The options that can change while mounted. */
export interface LiveMountOptions {
  /** At 0, no new shared mapping can write. */
  qshrmemctl?: 0 | 1;
  /**
   * `reap` removes objects that nobody has had open or mapped for `grace`; `reap-exited`, once their maker has exited.
   */
  orphans?: "keep" | "reap" | "reap-exited";
  /** Bytes, or text such as `"64M"` or `"25%"`. */
  size?: number | string;
  /** Such as `"5s"`. A number is seconds. */
  grace?: string | number;
}

/** The options of `mmapfs mount`, under the same names. docs/options.md describes each. */
export interface MountOptions extends LiveMountOptions {
  /** Whose rules apply. Default `linux`. */
  profile?: string;
  /** Whether the rules apply only to the mount's files, or to all mappings. Default: the profile's. */
  scope?: Scope;
  /** What mapping an object does to its size. */
  freeze?: Freeze;
  /** Who may remove an object while its maker runs. Default `anyone`. */
  unlink?: "anyone" | "maker";
  /** Globs of the names that `freeze`, `orphans` and `unlink` leave alone. */
  exempt?: string | readonly string[];
  /** The mode of every new object: a number, such as `0o666`, or octal text. */
  file_mode?: number | string;
  /** How long a server may leave requests unanswered, such as `"10s"`, or `"off"`. */
  watchdog?: string | number;
  /** A file, or `"syslog"`. Default: standard error. */
  log?: string;
  /** As for tmpfs. Default `never`. */
  huge?: "never" | "always" | "within_size" | "advise";
  /** Extended attributes and ACLs. Default on. */
  xattr?: boolean | "on" | "off";
  /** Whether a resize takes its space at once. Default on. */
  reserve?: boolean | "on" | "off";
  /** Sizes by name, as `{ ram: "64M", "ram/dma": "4M:mode=0660" }`, or a list such as `["ram=64M"]`. */
  pools?: Readonly<Record<string, number | string>> | readonly string[];
  /** A directory whose objects are published. */
  backing?: string;
  /** Default `native`. */
  driver?: "native" | "fuse-native";
  /** The most files. */
  nr_inodes?: number | string;
  /** A number, such as `0o1777`, or octal text. */
  mode?: number | string;
  /** The owner of the mount's root. */
  uid?: number | string;
  /** Its group. */
  gid?: number | string;
  /** Read-only. */
  ro?: boolean;
  /** Nothing on it can be executed. */
  noexec?: boolean;
  /** Open to all users. Default: only if root mounts. */
  allow_other?: boolean;
  /** Off forces page-cache mode. */
  passthrough?: boolean | "on" | "off";
  /** One line a request, on standard error. */
  debug?: boolean;
}

function settingsOf({ pools = [], exempt = [], ...options }: MountOptions): Setting[] {
  const poolTexts: readonly string[] = Array.isArray(pools)
    ? pools
    : Object.entries(pools).map((pair) => pair.join("="));
  const textOf = (key: string, value: unknown) =>
    key.endsWith("mode") && typeof value === "number" ? value.toString(8) : String(value);
  return [
    ...Object.entries(options).filter(([, value]) => value !== undefined).map((
      [key, value],
    ): Setting => [key, textOf(key, value)]),
    ...[exempt].flat().map((glob): Setting => ["exempt", glob]),
    ...poolTexts.map((text): Setting => ["pool", text]),
  ];
}

/** A running mount. It ends with `unmount`, or when this process does. */
export class Mount {
  /** The mount point's real path. */
  readonly directory: string;
  /** The start-up line: the mode, what it costs, and any rule that is weaker for it. */
  readonly description: string;
  readonly #started: Started;
  #unmounted: Promise<void> | undefined;

  /** @internal */
  constructor(started: Started) {
    this.directory = started.directory;
    this.description = started.description;
    this.#started = started;
  }

  /** Every option as it is now, as `.mmapfs/options` has it. Pools are left out. */
  options(): Record<string, string> {
    return Object.fromEntries(this.#started.settings());
  }

  /** Changes live options. Gives the objects on which a program without a client library can still map as before. */
  set(options: LiveMountOptions): string[] {
    return this.#started.control.set(settingsOf(options));
  }

  /** The content of `.mmapfs/stats`. */
  stats(): MountStats {
    return this.#started.control.stats();
  }

  /** Unmounts, also if files are still open, and resolves when the server has ended. A second call does no harm. */
  unmount(): Promise<void> {
    return this.#unmounted ??= this.#started.stop();
  }

  /** What `await using` calls. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.unmount();
  }
}

/**
 * Mounts mmapfs on a directory. The server is a process of its own, so this one can use the mount with synchronous
 * calls. On Deno it needs `--allow-ffi --allow-env`.
 *
 * @example
 * ```ts
 * import assert from "node:assert";
 * import { mkdtempSync, rmdirSync } from "node:fs";
 * import { mount, SharedMemory } from "mmapfs";
 *
 * const root = mkdtempSync("/tmp/mmapfs-example-");
 * const mounted = await mount(root, { freeze: "first-map", size: "64M" });
 * const shm = SharedMemory.create("/frames", 4096, { root });
 * shm.map().close();
 * assert.throws(() => shm.resize(8192), { code: "EPERM" });
 * mounted.set({ qshrmemctl: 0 });
 * assert.throws(() => shm.map(), { code: "EACCES" });
 * await mounted.unmount();
 * rmdirSync(root);
 * ```
 */
export async function mount(directory: string, options: MountOptions = {}): Promise<Mount> {
  const settings = settingsOf(options);
  // Most programs that import the package never mount.
  const { startMount } = await import("./start.ts");
  return new Mount(await startMount(directory, settings));
}
