/**
 * The options of mount(8), tmpfs and FUSE that are not mmapfs's own. Each has an equal here, is harmless, or is
 * refused.
 */
import { parseSize } from "../../shm/protocol/units.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { invalid } from "./values.ts";

/** A name and its value, as typed. */
export type Setting = readonly [key: string, value: string];

const EQUALS: Record<string, Setting> = {
  rw: ["ro", "off"],
  exec: ["noexec", "off"],
  symfollow: ["nosymfollow", "off"],
  diratime: ["nodiratime", "off"],
  inode64: ["inode32", "off"],
  atime: ["access_times", "relatime"],
  relatime: ["access_times", "relatime"],
  norelatime: ["access_times", "relatime"],
  nostrictatime: ["access_times", "relatime"],
  noatime: ["access_times", "noatime"],
  strictatime: ["access_times", "strictatime"],
  async: ["sync", "off"],
  dirsync: ["sync", "on"],
  acl: ["xattr", "on"],
  user_xattr: ["xattr", "on"],
  noacl: ["xattr", "off"],
  nouser_xattr: ["xattr", "off"],
};

const either = (words: string) => `(?:${words.split(" ").join("|")})`;

/** They concern mount(8) alone, or mean nothing in memory. A mount is nosuid and nodev whatever mount.fuse asks for. */
const HARMLESS = new RegExp(
  `^(?:(?:no)?${either("auto suid dev user users owner group lazytime iversion mand")}|${
    either("defaults nofail _netdev silent loud comment helper uhelper seclabel remount x-.*")
  }|${either("default_permissions user_id group_id fsname subtype nonempty")})$`,
);

const REFUSED: [names: RegExp, why: string][] = [
  [
    /^(usr|grp|no)?quota(_(block|inode)_hardlimit)?$/,
    "there are no quotas by user or group; bound a directory with `mmapfs set DIR/NAME size=SIZE`",
  ],
  [/^(casefold|strict_encoding)$/, "names are always compared byte by byte; leave it out"],
  [
    /^(r?(bind|shared|private|slave|unbindable)|move)$/,
    "it acts on a mount that exists; mount first, and then give it to mount(8)",
  ],
  [
    /^(loop|offset|sizelimit|encryption|blkdev|blksize|verity\..*)$/,
    "it concerns a block device, and there is none; leave it out",
  ],
  [/^(fd|rootmode|max_read|auto_unmount)$/, "mmapfs sets up the FUSE connection itself; leave it out"],
  [/^allow_root$/, "a mount is open to its owner or to everyone; use allow_other"],
];

export function isStandardOption(name: string): boolean {
  return name === "nr_blocks" || Object.hasOwn(EQUALS, name) || HARMLESS.test(name) ||
    REFUSED.some(([names]) => names.test(name));
}

/** What a standard option comes to, if anything. Throws the reason if it is refused. */
export function standardOption(name: string, value: string): Setting | undefined {
  const [, why] = REFUSED.find(([names]) => names.test(name)) ?? [];
  if (why) throw invalid(why);
  if (name !== "nr_blocks") return Object.hasOwn(EQUALS, name) ? EQUALS[name] : undefined;
  const pages = parseSize(value);
  if (pages === undefined) throw invalid("that is not a count of pages; write it like 1000 or 16k");
  return ["size", String(pages * pageSize())];
}
