/** The status of the store's files, as the mount shows and changes it. */
import { chmod, chown, setTimes, TIME_OMIT } from "../../sys/files/attributes.ts";
import type { Stat } from "../../sys/files/stat.ts";
import { roundUpToPage } from "../../sys/process/memory.ts";
import { BLOCK_SIZE, S } from "../../sys/runtime/constants.ts";
import { MapWatch } from "../guards/map_watch.ts";
import type { Node } from "../state/node.ts";
import { type AttributeChanges, type Caller, type Entry, LASTING } from "../state/requests.ts";
import { Volume } from "../state/volume.ts";
import { Content } from "./content.ts";
import { dropSetId } from "./set_id.ts";

type Needs = Pick<Volume, "kernel" | "lifetimes" | "owners" | "store" | "tree">;

/** Spread syntax would take several times as long. */
function copyOf({ dev, ino, mode, nlink, uid, gid, rdev, size, blocks, atime, mtime, ctime, birth }: Stat): Stat {
  return { dev, ino, mode, nlink, uid, gid, rdev, size, blocks, atime, mtime, ctime, birth };
}

export class Attributes {
  readonly #volume: Needs;
  readonly #content: Content;
  readonly #watch: MapWatch;

  constructor(volume: Needs, content: Content, watch: MapWatch) {
    this.#volume = volume;
    this.#content = content;
    this.#watch = watch;
  }

  shownStat(node: Node, known?: Stat): Stat {
    const volume = this.#volume;
    const { tree } = volume;
    if (node.isRemovedDirectory) {
      return { ...tree.stat(tree.root), ...node.owner, ino: node.ino, mode: S.IFDIR | 0o755, nlink: 0 };
    }
    const stat = copyOf(known ?? tree.stat(node));
    if (volume.lifetimes.trashLink(node)) stat.nlink--;
    if (volume.owners.areRecorded) Object.assign(stat, node.owner);
    if (node.mark === "watched" && stat.atime.sec === 0) stat.atime = node.atime;
    // While the kernel may hold writes that the file lacks, all of it counts, so that nobody takes it for a hole.
    const mayLackWrites = node.cachedWriters > 0 && node.mayBeCached;
    if (node.pool || mayLackWrites) stat.blocks = Math.max(stat.blocks, roundUpToPage(stat.size) / BLOCK_SIZE);
    return stat;
  }

  /**
   * Nothing of a backing directory is kept, because others change it. Nor is an expression of pools, whose mode follows
   * its parts, or a name that a handle gave. Nor is the status of a file with any bytes, because a mapping changes its blocks and times unseen, or of
   * one that awaits its first map (see `MapWatch.isMapped`).
   */
  entryOf(node: Node, known?: Stat): Entry {
    this.#watch.awaitResize(node);
    const keeps = this.#volume.store !== "backing" && (node.pool?.parts.length ?? 1) === 1 && node.grants === 0;
    const stat = this.shownStat(node, known);
    const isSteady = node.type !== S.IFREG || (stat.size === 0 && !this.#watch.cares(node));
    return {
      id: node.id,
      stat,
      nameLife: keeps ? LASTING : 0,
      statLife: keeps && isSteady ? LASTING : 0,
    };
  }

  /** The size goes first: if a rule refuses it, nothing has changed. */
  change(node: Node, changes: AttributeChanges, caller: Caller): Entry {
    const [volume, content, watch] = [this.#volume, this.#content, this.#watch];
    const { size, mode, uid = -1, gid = -1, atime = TIME_OMIT, mtime = TIME_OMIT, dropsSetId } = changes;
    const [setsOwner, setsTimes] = [uid >= 0 || gid >= 0, atime !== TIME_OMIT || mtime !== TIME_OMIT];
    const setsMore = setsOwner || setsTimes || mode !== undefined;
    if (size !== undefined) content.truncate(node, size, caller, changes.isByDescriptor);
    if (dropsSetId) {
      dropSetId(volume, node, size === undefined ? volume.tree.stat(node) : volume.tree.recentStat(node), caller);
    }
    if (setsOwner) volume.owners.setOwner(node, { uid, gid });
    if (mode !== undefined) {
      volume.tree.holding(node, (fd) => chmod(fd, volume.owners.fixedModeOf(node) ?? mode & S.PERMISSIONS));
    }
    if (setsTimes) volume.tree.holding(node, (fd) => setTimes(fd, watch.divertAccessTime(node, atime), mtime));
    // A change that the store would not see still moves the time of the last change.
    if (setsOwner ? volume.owners.areRecorded : !setsMore && size === undefined) {
      volume.tree.holding(node, (fd) => chown(fd, -1, -1));
    }
    const recent = size !== undefined && !setsMore ? volume.tree.recentStat(node) : undefined;
    return this.entryOf(node, recent && !(recent.mode & (S.ISUID | S.ISGID)) ? recent : undefined);
  }
}
