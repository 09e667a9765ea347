import { SystemError } from "../../sys/base/errno.ts";
import { S } from "../../sys/runtime/constants.ts";
import { NameIndex, sortedAfter } from "../state/name_index.ts";
import type { Node } from "../state/node.ts";
import type { Caller, DirectoryEntry } from "../state/requests.ts";
import { Volume } from "../state/volume.ts";
import { finish, waitOnce } from "../state/waiting.ts";

type Needs = Pick<Volume, "tasks" | "store" | "tree">;

interface Listable {
  readonly ino: number;
  readonly children: ReadonlyMap<string, { ino: number; type: number }>;
  readonly index?: NameIndex;
}

/** The entries after `cookie`. */
export function* entriesOf(
  { ino, children, index }: Listable,
  parentIno: number,
  cookie: number,
): Generator<DirectoryEntry> {
  if (cookie < 1) yield { name: ".", ino, type: S.IFDIR, cookie: 1 };
  if (cookie < 2) yield { name: "..", ino: parentIno, type: S.IFDIR, cookie: 2 };
  for (const entry of index?.after(cookie) ?? sortedAfter(children.keys(), cookie)) {
    const child = children.get(entry.name)!;
    yield { name: entry.name, cookie: entry.cookie, ino: child.ino, type: child.type };
  }
}

/** Listing the store's directories. */
export class Listings {
  readonly #volume: Needs;

  constructor(volume: Needs) {
    this.#volume = volume;
  }

  /**
   * A backing directory is read now, because the kernel keeps others from changing it only while it is being listed.
   */
  open(directory: Node, caller: Caller): void {
    const { store, tree, tasks } = this.#volume;
    waitOnce(caller, () => store === "backing" && tasks.begin(tree.scanNames(directory)));
  }

  list(directory: Node, cookie: number): Generator<DirectoryEntry> {
    const { store, tree } = this.#volume;
    const { ino, children, index, links } = directory;
    if (!children) throw new SystemError("ENOTDIR");
    // For a reader that starts again without opening it again.
    if (cookie === 0 && store === "backing" && !index) finish(tree.scanNames(directory));
    if (cookie === 0) tree.noteListed(directory);
    return entriesOf({ ino, children, index: directory.index }, links[0]?.parent.ino ?? ino, cookie);
  }
}
