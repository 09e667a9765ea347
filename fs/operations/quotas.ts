/** Setting a quota. The files below a directory are counted, and then given their tenant, a slice at a time. */
import { writeQuota } from "../../shm/store/metadata.ts";
import { SystemError } from "../../sys/base/errno.ts";
import { asPermitted } from "../../sys/files/attributes.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { limitsSizes } from "../options/definitions.ts";
import { below, type Node } from "../state/node.ts";
import type { Space } from "../state/space.ts";
import type { Volume } from "../state/volume.ts";
import { Postpone, type Steps, type WaitQueue } from "../state/waiting.ts";

type Needs = Pick<Volume, "lifetimes" | "nameOf" | "options" | "saveQuotas" | "store" | "tasks" | "tenants" | "tree">;

/** What lies below a directory that has no quota yet. */
interface Survey {
  pages: number;
  /** A file whose writes the server does not see. */
  unbound?: Node;
}

export class Quotas {
  readonly #volume: Needs;
  readonly #space: Space;
  /** Each waits here for its request to be made again. */
  readonly #surveys = new WeakMap<Node, Survey>();
  #surveying: WaitQueue | undefined;

  constructor(volume: Needs, space: Space) {
    this.#volume = volume;
    this.#space = space;
  }

  /** Puts the request off while a quota is being set or lifted. */
  #awaitChange(): void {
    const change = this.#surveying ?? this.#volume.tenants.spreading;
    if (change) throw new Postpone(change);
  }

  *#survey(directory: Node): Steps {
    const [survey, linked]: [Survey, Set<Node>] = [{ pages: 0 }, new Set()];
    try {
      for (const node of below(directory)) {
        if (!linked.has(node)) survey.pages += node.claimedPages;
        if (node.links.length > 1) linked.add(node);
        if (node.unseenWriters > 0) survey.unbound = node;
        yield;
      }
      this.#surveys.set(directory, survey);
    } finally {
      this.#surveying = undefined;
    }
  }

  #checkFirstQuota(directory: Node, bytes: number): void {
    if (!this.#surveys.has(directory)) this.#surveying = this.#volume.tasks.begin(this.#survey(directory));
    this.#awaitChange();
    const { pages, unbound } = this.#surveys.get(directory)!;
    this.#surveys.delete(directory);
    if (unbound) {
      const cause = "was moved there while open for writing, and no quota could limit those writes; close it first";
      throw new SystemError("EBUSY", `${this.#volume.nameOf(unbound)} ${cause}`);
    }
    this.#space.checkRoom(bytes, pages * pageSize());
  }

  /** Bounds a top-level directory. 0 lifts its quota. It is put off until the change has reached every file. */
  set(name: string, bytes: number): void {
    const { tree, tenants, store, lifetimes: { trash } } = this.#volume;
    this.#awaitChange();
    const directory = tree.child(tree.root, name);
    if (!directory?.children) throw new SystemError("ENOENT", "there is no such top-level directory; create it first");
    if (!this.#surveys.has(directory)) this.#space.refresh();
    // A directory that is over its quota may be given the same one again, or a larger one.
    if (bytes < directory.quota) this.#space.checkRoom(bytes, this.#space.pagesOf(directory) * pageSize());
    if (bytes > 0 && directory.quota === 0) this.#checkFirstQuota(directory, bytes);
    this.#surveys.delete(directory);
    if (store === "backing") tree.holding(directory, (fd) => asPermitted(fd, () => writeQuota(fd, bytes)));
    if (bytes > 0) tenants.setQuota(directory, bytes, tenants.allowanceFor(directory, bytes));
    else if (directory.quota > 0) tenants.liftQuota(directory, trash);
    this.#volume.saveQuotas();
    this.#awaitChange();
  }

  /** A file that left its quota, or came under one, by a new name would make that quota meaningless. */
  checkMove(node: Node, from: Node | undefined, to: Node): void {
    const { options, tenants, tree } = this.#volume;
    const isWithin = tenants.of(from ?? node) === tenants.of(to);
    const mayBringWriter = node.unseenWriters > 0 || (from !== to && node.children?.size && !limitsSizes(options));
    // Until then it is not known who is inside.
    if (!isWithin || mayBringWriter) this.#awaitChange();
    if (!isWithin || (node.quota > 0 && to !== tree.root)) throw new SystemError("EXDEV");
  }
}
