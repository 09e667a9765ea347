/** The status of the store's files, as the mount shows and changes it. */
import { chmod, setTimes, TIME_OMIT } from "../sys/attributes.ts";
import { BLOCK_SIZE, S } from "../sys/constants.ts";
import type { Stat } from "../sys/stat.ts";
import type { AttributeChanges, Caller, Entry } from "./contracts.ts";
import type { Node } from "./node.ts";
import type { Parts } from "./parts.ts";

/** In seconds. Stores through a mapping change a file's times and blocks unseen, so its status is kept only briefly. */
const LIFE = { lasting: 86400, file: 1 } as const;

function shownStat({ volume }: Parts, node: Node, known: Stat | undefined): Stat {
  const { tree } = volume;
  if (node.children && node.links.length === 0 && node !== tree.root) {
    return { ...tree.stat(tree.root), ...node.owner, ino: node.ino, mode: S.IFDIR | 0o755, nlink: 0 };
  }
  const stat = { ...known ?? tree.stat(node) };
  if (volume.limboLink(node)) stat.nlink--;
  if (volume.recordsOwners) Object.assign(stat, node.owner);
  if (node.mark === "watched" && stat.atime.sec === 0) stat.atime = node.atime;
  if (node.pool) stat.blocks = stat.size / BLOCK_SIZE;
  return stat;
}

/**
 * Nothing of a backing directory is kept, because others change it. Nor is an expression of pools, whose mode follows
 * its parts. Nor is the status of a file that awaits its first map (see `MapWatch.isMapped`). Expiring that at a resize
 * would not do: the kernel takes its copy for valid again a moment before it stores the new size.
 */
export function entryOf(
  parts: Parts,
  node: Node,
  known?: Stat,
  awaitsFirstMap: boolean = parts.watch.awaitsFirstMap(node),
): Entry {
  parts.watch.awaitSearch(node);
  const keeps = parts.volume.store !== "backing" && (node.pool?.parts.length ?? 1) === 1;
  return {
    id: node.id,
    stat: shownStat(parts, node, known),
    nameLife: keeps ? LIFE.lasting : 0,
    statLife: !keeps ? 0 : node.type !== S.IFREG ? LIFE.lasting : awaitsFirstMap ? 0 : LIFE.file,
  };
}

/** The size goes first: if a rule refuses it, nothing has changed. */
export function changeAttributes(parts: Parts, node: Node, changes: AttributeChanges, caller: Caller): Entry {
  const { volume, content, watch } = parts;
  // Taken first, because a mapping that comes during the change must not make this answer one to keep.
  const awaitedFirstMap = watch.cares(node);
  const { size, mode, uid = -1, gid = -1, atime = TIME_OMIT, mtime = TIME_OMIT } = changes;
  if (size !== undefined) content.truncate(node, size, caller);
  if (uid >= 0 || gid >= 0) volume.setOwner(node, { uid, gid });
  if (mode !== undefined) volume.tree.holding(node, (fd) => chmod(fd, mode & S.PERMISSIONS));
  const setsTimes = atime !== TIME_OMIT || mtime !== TIME_OMIT;
  if (setsTimes) volume.tree.holding(node, (fd) => setTimes(fd, watch.divertAccessTime(node, atime), mtime));
  const onlyResized = size !== undefined && uid < 0 && gid < 0 && mode === undefined && !setsTimes;
  return entryOf(parts, node, onlyResized ? volume.tree.recentStat(node) : volume.tree.stat(node), awaitedFirstMap);
}
