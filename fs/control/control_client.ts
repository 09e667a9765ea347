/** A mount's control files, from outside. */
import { CONTROL } from "../../shm/protocol/layout.ts";
import { attempt, explained, SystemError } from "../../sys/base/errno.ts";
import { open, readText, withFd, writeAll } from "../../sys/files/io.ts";
import { listAt } from "../../sys/files/names.ts";
import { lstat } from "../../sys/files/stat.ts";
import { processId } from "../../sys/process/identity.ts";
import { AT, O, S } from "../../sys/runtime/constants.ts";
import { changedOptions } from "../options/live_options.ts";
import { splitOptionLines } from "../options/option_text.ts";
import {
  formatOptions,
  LIVE_KEYS,
  type Options,
  parseSettings,
  resolveOptions,
  type Setting,
} from "../options/options.ts";
import type { MountEvent } from "../state/events.ts";
import type { MountStats, PoolInfo, Quota, UnlinkedObject } from "./documents.ts";

export class ControlClient {
  readonly directory: string;

  constructor(directory: string) {
    this.directory = directory;
  }

  #path(name: string): string {
    return `${this.directory}/${CONTROL}/${name}`;
  }

  #read(name: string): string {
    const absent = "it is not an mmapfs mount; name the directory that was mounted";
    const gone = "its server is gone; mount it again, or unmount it";
    return explained(`read ${this.directory}`, () => readText(this.#path(name)), {
      ENOENT: absent,
      ENOTDIR: absent,
      ENOTCONN: gone,
      ECONNABORTED: gone,
      EACCES: "permission denied; only the user who mounted it can, unless it has allow_other",
    });
  }

  stats(): MountStats {
    return JSON.parse(this.#read("stats"));
  }

  options(): Options {
    return resolveOptions(splitOptionLines(this.#read("options")));
  }

  events(): MountEvent[] {
    return this.#read("events").split("\n").filter(Boolean).map((line) => JSON.parse(line));
  }

  /** Cheap enough to poll. */
  lastEvent(): number {
    return JSON.parse(this.#read("last-event"));
  }

  frozenInodes(): Set<number> {
    return new Set(JSON.parse(this.#read("frozen")));
  }

  /** Parents come before their children. */
  pools(below = "pools"): PoolInfo[] {
    const isPool = (path: string) => (lstat(this.#path(path))!.mode & S.IFMT) === S.IFDIR;
    const paths = listAt(AT.FDCWD, this.#path(below)).sort().map((name) => `${below}/${name}`).filter(isPool);
    return paths.flatMap((path) => [JSON.parse(this.#read(`${path}/info`)), ...this.pools(path)]);
  }

  /** None on a mount of the first release. */
  quotas(): Quota[] {
    return JSON.parse(this.#has("quotas") ? this.#read("quotas") : "[]");
  }

  /** None on a mount whose server is of release 0.2.0 or earlier. */
  unlinked(): UnlinkedObject[] {
    return JSON.parse(this.#has("unlinked") ? this.#read("unlinked") : "[]");
  }

  #has(name: string): boolean {
    return attempt(() => lstat(this.#path(name)) ?? false) !== false;
  }

  /** A write gets only an errno, so the reason is fetched from the events. */
  #write(name: string, what: string, text: string): void {
    explained(what, () => {
      const fd = open(this.#path(name), O.WRONLY);
      try {
        withFd(fd, () => writeAll(fd, text));
      } catch (error) {
        const event = this.events().findLast(({ rule, pid }) => rule === "options" && [0, processId()].includes(pid));
        throw event && error instanceof SystemError ? new SystemError(error.code, event.reason) : error;
      }
    }, {
      EACCES: "permission denied; only the mount's owner or root may",
      EROFS: "it is mounted read-only; mount it again with the options that you want",
    });
  }

  /**
   * Changes live options, all or none. Gives the objects on which programs without a client library are not yet bound.
   */
  set(settings: readonly Setting[]): string[] {
    const named = Object.keys(parseSettings(settings)).filter((key) => (LIVE_KEYS as readonly string[]).includes(key));
    const lines = formatOptions(changedOptions(this.options(), settings)).filter(([key]) => named.includes(key));
    this.#write(
      "options",
      `change the options of ${this.directory}`,
      lines.map((line) => `${line.join("=")}\n`).join(""),
    );
    return JSON.parse(this.#read("unbound"));
  }

  /** Bounds a top-level directory. 0 lifts its quota. */
  setQuota(name: string, bytes: number): void {
    const what = `set the quota of ${this.directory}/${name}`;
    if (!this.#has("quotas")) {
      throw new SystemError(
        "ENOTSUP",
        `Cannot ${what}: its server is of mmapfs 0.1.0, which has no quotas; mount it again`,
      );
    }
    this.#write("quotas", what, `${bytes || "none"} ${name}\n`);
  }

  /** Runs `action`, in which this thread may remove any object, whatever `unlink` says. */
  overriding(what: string, action: () => void): void {
    const begin = () => attempt(() => open(this.#path("override"), O.RDONLY), "ENOENT");
    const fd = explained(what, begin, { EACCES: "only the mount's owner or root may; use rm" });
    return fd === undefined ? action() : withFd(fd, action);
  }
}
