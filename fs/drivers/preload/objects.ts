/** What the rules remember of each object under the preload driver, where no filesystem keeps it. */
import { SystemError } from "../../../sys/base/errno.ts";
import { asPermitted } from "../../../sys/files/attributes.ts";
import type { InodeWatches } from "../../../sys/files/inode_watches.ts";
import { close } from "../../../sys/files/io.ts";
import { identityOfFile, type Stat } from "../../../sys/files/stat.ts";
import { descriptorLimit } from "../../../sys/process/identity.ts";
import type { Pool } from "../../../vm/pools/pools.ts";
import type { ObjectRecord } from "../../state/objects.ts";

/** How many objects are remembered after the kernel has said that they have gone. */
const MOST_ENDED = 2 ** 14;

/** A question comes with up to three, and answering it may open some more. */
const SPARE_DESCRIPTORS = 16;

/** Passes on a descriptor that is to be kept, or closes it and throws if too few would be left for questions. */
export function keepable(fd: number): number {
  if (fd + SPARE_DESCRIPTORS < descriptorLimit()) return fd;
  close(fd);
  throw new SystemError(
    "ENFILE",
    "run has no descriptor left for a further pool, expression or handle; raise ulimit -n",
  );
}

const keyOf = ({ dev, ino }: Pick<Stat, "dev" | "ino">) => `${dev}:${ino}`;

export class History implements ObjectRecord {
  readonly id: number;
  readonly dev: number;
  readonly ino: number;
  /** That of `identityOfFile`. */
  identity: string | undefined;
  watch: number | undefined;
  /** A descriptor by which this process keeps it: a pool's file, or an object that has a grant. */
  kept: number | undefined;
  /** What `typedName` gives, if it is a pool's file. */
  poolName: string | undefined;
  pool: Pool | undefined;
  isMapped = false;
  refusedSize = 0;
  sizing = 0;

  constructor({ id, dev, ino }: Pick<History, "id" | "dev" | "ino">) {
    this.id = id;
    this.dev = dev;
    this.ino = ino;
  }

  get isPlaced(): boolean {
    return this.pool?.parts.length === 0;
  }

  has(sizing: number): boolean {
    return (this.sizing & sizing) !== 0;
  }

  note(sizing: number): void {
    this.sizing |= sizing;
  }
}

/** Plain data. Each has the fields of a History but `pool`. */
export interface SavedHistories {
  readonly live: History[];
  readonly ended: History[];
}

/**
 * A disk gives an inode number out again at once. But the watch of the last file with that number has ended by then, so
 * once the ended watches have been forgotten, the number is enough.
 *
 * The kernel ends the watch of a file with hard links too soon: when the last name goes, although it may be open by an
 * earlier one. So the latest objects that have ended are kept aside, by an identity that no other file has.
 */
export class Histories {
  readonly #watches: InodeWatches;
  readonly #byInode = new Map<string, History>();
  readonly #byId = new Map<number, History>();
  readonly #byWatch = new Map<number, History>();
  readonly #ended = new Map<string, History>();
  #lastId = 0;

  constructor(watches: InodeWatches, saved: SavedHistories = { live: [], ended: [] }) {
    this.#watches = watches;
    const restore = (fields: History) => Object.assign(new History(fields), fields);
    for (const history of saved.live.map(restore)) this.#enter(history);
    for (const history of saved.ended.map(restore)) this.#ended.set(history.identity!, history);
  }

  #enter(history: History): History {
    this.#byInode.set(keyOf(history), history);
    this.#byId.set(history.id, history);
    if (history.watch !== undefined) this.#byWatch.set(history.watch, history);
    this.#lastId = Math.max(this.#lastId, history.id);
    return history;
  }

  all(): History[] {
    return [...this.#byId.values()];
  }

  withId(id: number): History | undefined {
    return this.#byId.get(id);
  }

  /** For a file that this process keeps open for good. */
  addKept({ dev, ino }: Stat, kept: number): History {
    return this.#enter(Object.assign(new History({ id: this.#lastId + 1, dev, ino }), { kept }));
  }

  /** Forget the ended watches first. Throws if the file cannot be watched. */
  of(fd: number, stat: Stat): History {
    const known = this.#byInode.get(keyOf(stat));
    if (known) return known;
    const [watch, identity] = [asPermitted(fd, () => this.#watches.add(fd)), identityOfFile(fd)];
    const history = new History({ id: this.#lastId + 1, dev: stat.dev, ino: stat.ino });
    const { isMapped, sizing } = this.#ended.get(identity!) ?? history;
    return this.#enter(Object.assign(history, { watch, identity, isMapped, sizing }));
  }

  /** Gives the object whose watch that was, if it is now forgotten. */
  forget(watch: number): History | undefined {
    const history = this.#byWatch.get(watch);
    if (!history) return undefined;
    this.#byWatch.delete(watch);
    history.watch = undefined;
    return history.kept === undefined ? this.remove(history) : undefined;
  }

  remove(history: History): History {
    this.#byInode.delete(keyOf(history));
    this.#byId.delete(history.id);
    if (history.identity && (history.isMapped || history.sizing)) this.#ended.set(history.identity, history);
    if (this.#ended.size > MOST_ENDED) this.#ended.delete(this.#ended.keys().next().value!);
    return history;
  }

  save(): SavedHistories {
    const plain = (history: History) => ({ ...history, pool: undefined }) as History;
    return { live: this.all().map(plain), ended: Array.from(this.#ended.values(), plain) };
  }
}
