/** Each option of a mount, once. Its type, its default, its help and its completions all come from here. */
import { PROFILES } from "../../vm/profiles/all.ts";
import { LIMITS } from "./limits.ts";
import * as read from "./values.ts";

export interface Definition<Value> {
  readonly read: read.Reader<Value>;
  /**
   * Whether this value limits the sizes of files. Writes then go through the server, which could otherwise not enforce
   * that. Every option must say, and `never` is for those that have nothing to do with sizes.
   */
  limitsSizes(value: Value): boolean;
  /** As a user would write it. Without one, the option can be unset. */
  readonly default?: string;
  /** Gives text that `read` accepts. */
  format?(value: Value): string;
  /** Its line of `--help`, and the values to show there if they are not a fixed set. */
  readonly help?: string;
  readonly example?: string;
}

const never = () => false;

/** Only the first parameter decides the type of the value. */
function option<Value, const Rest extends Omit<Definition<Value>, "read">>(read: read.Reader<Value>, rest: Rest) {
  return { read, ...rest };
}

const flag = () => option(read.flag, { default: "off", limitsSizes: never });
/** The kernel reads these. */
const passedOn = () => option(read.word, { limitsSizes: never });
const octal = (value: number) => value.toString(8);
const time = (milliseconds: number) => milliseconds % 1000 === 0 ? `${milliseconds / 1000}s` : `${milliseconds}ms`;

export const DEFINITIONS = {
  profile: option(read.profile, { default: "linux", limitsSizes: (name) => PROFILES[name] !== PROFILES.linux }),
  freeze: option(read.choice("off", "first-map", "grow-only"), {
    default: "off",
    limitsSizes: (freeze) => freeze !== "off",
    help: "fix an object's size once it has been mapped",
  }),
  scope: option(read.choice("mount", "all"), {
    default: "mount",
    limitsSizes: never,
    help: "whether the profile also applies to other files and anonymous memory",
  }),
  qshrmemctl: option(read.zeroOrOne, {
    default: "1",
    limitsSizes: never,
    example: "1|0",
    help: "at 0, no new shared mapping can write",
  }),
  // The store is a tmpfs of this size, which enforces it without the server.
  size: option(read.capacity, { default: "50%", limitsSizes: never, example: "50%|64M|none", help: "capacity" }),
  reserve: option(read.onOff, {
    default: "on",
    limitsSizes: (isOn) => isOn,
    help: "on: a resize takes its space, or fails with ENOSPC; off: sparse, as tmpfs",
  }),
  orphans: option(read.choice("keep", "reap", "reap-exited"), {
    default: "keep",
    limitsSizes: never,
    help: "remove objects that nobody has open or mapped",
  }),
  unlink: option(read.choice("anyone", "maker"), {
    default: "anyone",
    limitsSizes: never,
    help: "who may remove an object while the program that made it runs",
  }),
  grace: option(read.duration, {
    default: "5s",
    limitsSizes: never,
    format: time,
    help: "how long an orphan must have been unused",
  }),
  watchdog: option(read.patience, {
    default: "10s",
    limitsSizes: never,
    format: (limit) => limit === 0 ? "off" : time(limit),
    example: "10s|off",
    help: "how long a server may be silent before it is replaced",
  }),
  log: option(read.logDestination, { limitsSizes: never, example: "syslog|FILE", help: "where the server writes" }),
  file_mode: option(read.permissions, {
    limitsSizes: never,
    format: octal,
    example: "0666",
    help: "the mode of every new object",
  }),
  nr_inodes: option(read.inodeCount, { default: String(LIMITS.inodes), limitsSizes: never, help: "the most files" }),
  mode: option(read.mode, { limitsSizes: never, format: octal }),
  uid: option(read.uid, { limitsSizes: never }),
  gid: option(read.gid, { limitsSizes: never }),
  huge: option(read.choice("never", "always", "within-size", "advise"), {
    default: "never",
    limitsSizes: never,
    format: (huge) => huge.replace("-", "_"),
  }),
  mpol: passedOn(),
  noswap: flag(),
  inode32: flag(),
  access_times: option(read.choice("relatime", "noatime", "strictatime"), { default: "relatime", limitsSizes: never }),
  nodiratime: flag(),
  nosymfollow: flag(),
  sync: flag(),
  xattr: option(read.onOff, { default: "on", limitsSizes: never, help: "extended attributes and ACLs" }),
  context: passedOn(),
  fscontext: passedOn(),
  defcontext: passedOn(),
  rootcontext: passedOn(),
  ro: flag(),
  noexec: flag(),
  allow_other: option(read.flag, { limitsSizes: never, help: "open the mount to all users (default: for root)" }),
  backing: option(read.path, { limitsSizes: never }),
  driver: option(read.choice("native", "fuse-native", "preload"), { default: "native", limitsSizes: never }),
  passthrough: option(read.onOff, { default: "on", limitsSizes: never, help: "off forces page-cache mode" }),
  /** It has no effect, and is still accepted. */
  direct: option(read.onOff, { limitsSizes: never }),
  debug: flag(),
};

type Key = keyof typeof DEFINITIONS;
type ValueOf<K extends Key> = ReturnType<typeof DEFINITIONS[K]["read"]>;
type WithDefault = { [K in Key]: typeof DEFINITIONS[K] extends { default: string } ? K : never }[Key];

export type Values = { [K in WithDefault]: ValueOf<K> } & { [K in Exclude<Key, WithDefault>]?: ValueOf<K> };

/** The same, for code that treats all options alike. */
export const BY_NAME: ReadonlyMap<string, Definition<unknown>> = new Map(Object.entries(DEFINITIONS));

/** Whether the server has to see every write, because some option limits sizes. */
export function limitsSizes(values: Values): boolean {
  for (const [key, definition] of BY_NAME) {
    const value = values[key as Key];
    if (value !== undefined && definition.limitsSizes(value)) return true;
  }
  return false;
}
