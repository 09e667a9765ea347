/** A mount's control files, from outside. */
import { CONTROL } from "../../shm/protocol/layout.ts";
import { explained } from "../../sys/base/errno.ts";
import { open, readText, withFd, writeAll } from "../../sys/files/io.ts";
import { listAt } from "../../sys/files/names.ts";
import { lstat } from "../../sys/files/stat.ts";
import { AT, O, S } from "../../sys/runtime/constants.ts";
import { changedOptions } from "../options/live_options.ts";
import { splitOptionLines } from "../options/option_text.ts";
import { formatOptions, LIVE_KEYS, normalKey, type Options, resolveOptions, type Setting } from "../options/options.ts";
import type { MountEvent } from "../state/events.ts";
import type { MountStats, PoolInfo } from "./documents.ts";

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

  /** Changes live options, all or none. Gives the objects on which programs without a client library are not yet bound. */
  set(settings: readonly Setting[]): string[] {
    const named = LIVE_KEYS.filter((key) => settings.some(([typed]) => normalKey(typed) === key)) as string[];
    const lines = formatOptions(changedOptions(this.options(), settings)).filter(([key]) => named.includes(key));
    const write = (fd: number) => writeAll(fd, lines.map((line) => `${line.join("=")}\n`).join(""));
    const lastRefusal = () => this.events().findLast(({ rule }) => rule === "options")?.reason;
    explained(`change the options of ${this.directory}`, () => withFd(open(this.#path("options"), O.WRONLY), write), {
      EACCES: "permission denied; only the mount's owner or root may",
      get EINVAL() {
        return lastRefusal();
      },
      EROFS: "it is mounted read-only; mount it again with the options that you want",
    });
    return JSON.parse(this.#read("unbound"));
  }
}
