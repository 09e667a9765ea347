/** A mount's options: their names, defaults and the checks between them. */
import { formatSize } from "../../shm/units.ts";
import { explained } from "../../sys/errno.ts";
import { self } from "../../sys/identity.ts";
import { pageSize } from "../../sys/memory.ts";
import { Pools } from "../../vm/pools.ts";
import { PROFILES } from "../../vm/profiles.ts";
import { LIMITS } from "../limits.ts";
import { formatPool, parsePool, type PoolOption } from "./pool_option.ts";
import { suggest } from "./suggest.ts";
import * as read from "./values.ts";

/** A name and its value, as typed. */
export type Setting = readonly [key: string, value: string];

const READERS = {
  profile: read.profile,
  freeze: read.choice("off", "first-map", "grow-only"),
  qshrmemctl: read.zeroOrOne,
  size: read.size,
  reserve: read.onOff,
  orphans: read.choice("keep", "reap"),
  grace: read.duration,
  nr_inodes: read.inodeCount,
  mode: read.mode,
  uid: read.id,
  gid: read.id,
  ro: read.flag,
  noexec: read.flag,
  allow_other: read.flag,
  backing: read.path,
  driver: read.choice("native", "fuse-native"),
  passthrough: read.onOff,
  direct: read.onOff,
  debug: read.flag,
};

type Values = { [Key in keyof typeof READERS]: ReturnType<typeof READERS[Key]> };
type Optional = "backing" | "mode" | "uid" | "gid" | "allow_other";

export interface Options extends Omit<Values, Optional>, Partial<Pick<Values, Optional>> {
  pools: PoolOption[];
}

/** The options that can change while mounted. */
export const LIVE_KEYS = ["qshrmemctl", "orphans", "grace"] as const;
export const OPTION_KEYS: readonly string[] = [...Object.keys(READERS), "pool"];

/** What mount(8) and fstab add. A mount is always nosuid and nodev, although mount.fuse asks for the opposite. */
export const GENERIC_OPTION =
  /^(defaults|(no)?(auto|suid|dev|user)|users|owner|nofail|_netdev|async|relatime|default_permissions|comment|x-.*)$/;
const OPPOSITES: Record<string, Setting> = { rw: ["ro", "off"], exec: ["noexec", "off"] };

export function normalKey(key: string): string {
  const lower = key.trim().toLowerCase();
  return lower.startsWith("x-") ? lower : lower.replaceAll("-", "_");
}

/** Reads settings, of which a later one wins. Pools add up. */
export function parseSettings(settings: readonly Setting[]): Partial<Options> {
  const given: Record<string, unknown> = {};
  for (const [typed, text] of settings) {
    const name = normalKey(typed);
    if (GENERIC_OPTION.test(name)) continue;
    const [key, value] = Object.hasOwn(OPPOSITES, name)
      ? OPPOSITES[name]!
      : [name, name === "backing" ? text : text.trim()];
    if (!OPTION_KEYS.includes(key)) throw read.invalid(`Unknown option "${typed}"; ${suggest(key, OPTION_KEYS)}`);
    explained(`use ${key}=${value}`, () => {
      if (key === "pool") given.pools = [...given.pools as PoolOption[] ?? [], parsePool(value)];
      else given[key] = READERS[key as keyof Values](value);
    });
  }
  return given;
}

function checkPools({ pools, size }: Options): void {
  if (pools.length > LIMITS.pools) {
    throw read.invalid(`Cannot make ${pools.length} pools: the limit is ${LIMITS.pools}; use fewer`);
  }
  let bytes: number;
  try {
    bytes = new Pools(pools, pageSize()).end * pageSize();
  } catch (error) {
    throw error instanceof RangeError ? read.invalid(error.message) : error;
  }
  if (bytes > size) {
    throw read.invalid(
      `Cannot reserve ${formatSize(bytes)} of pools: the mount's size is ${formatSize(size)}; raise size`,
    );
  }
  const stray = pools.flatMap(({ ports }) => ports).find((port) => port.includes("/"));
  if (stray) throw read.invalid(`Cannot make port ${stray}: a port's name has one component; leave out the slash`);
}

/** The options that fuse-native cannot enforce, and why. */
function unsupportedByFuseNative(options: Options): string | undefined {
  if (options.qshrmemctl === 0) return "qshrmemctl=0: it cannot keep one open file from being mapped";
  if (options.profile !== "linux") {
    return `profile=${options.profile}: it has no ioctl for the libraries to ask through`;
  }
  if (options.pools.length > 0) return "pools: it has no ioctl for the libraries to ask through";
  if (options.allow_other) return "allow_other: it does not say who makes a request";
  if (options.uid !== undefined && options.uid !== self().uid) return "uid: only the user who mounts can use it";
  return undefined;
}

/** Reads settings, fills in the defaults, and checks the whole. */
export function resolveOptions(settings: readonly Setting[]): Options {
  const given = parseSettings(settings);
  const profile = given.profile ?? "linux";
  const options: Options = {
    profile,
    freeze: PROFILES[profile].freeze,
    qshrmemctl: 1,
    size: read.size("50%"),
    reserve: true,
    orphans: "keep",
    grace: 5000,
    nr_inodes: LIMITS.inodes,
    ro: false,
    noexec: false,
    driver: "native",
    passthrough: true,
    direct: true,
    debug: false,
    pools: [],
    ...given,
  };
  checkPools(options);
  const owning = (["mode", "uid", "gid"] as const).find((key) => options[key] !== undefined);
  if (options.backing !== undefined && owning) {
    throw read.invalid(
      `Cannot use ${owning} with a backing directory: the root is that directory; chmod or chown it instead`,
    );
  }
  const unsupported = options.driver === "fuse-native" && unsupportedByFuseNative(options);
  if (unsupported) throw read.invalid(`Cannot use the fuse-native driver with ${unsupported}; use --driver native`);
  return options;
}

/** Settings that `parseSettings` reads back as the same options. */
export function formatOptions({ pools, ...options }: Options): Setting[] {
  const format = (key: string, value: unknown) => {
    if (typeof value === "boolean") return value ? "on" : "off";
    if (key === "grace") return Number(value) % 1000 === 0 ? `${Number(value) / 1000}s` : `${value}ms`;
    return key === "mode" ? Number(value).toString(8) : String(value);
  };
  return [
    ...Object.entries(options).filter(([, value]) => value !== undefined).map((
      [key, value],
    ): Setting => [key, format(key, value)]),
    ...pools.map((pool): Setting => ["pool", formatPool(pool)]),
  ];
}
