/**
 * Setting a quota. The files below a directory are counted, and then given their tenant, a slice at a time. No rename
 * waits for that, since the kernel would keep both its directories locked meanwhile.
 */
import { writeQuota } from "../../shm/store/metadata.ts";
import { SystemError } from "../../sys/base/errno.ts";
import { asPermitted } from "../../sys/files/attributes.ts";
import { pageSize } from "../../sys/process/memory.ts";
import type { Node } from "../state/node.ts";
import type { Caller } from "../state/requests.ts";
import type { Space } from "../state/space.ts";
import type { Volume } from "../state/volume.ts";
import { Postpone, type Steps, type WaitQueue } from "../state/waiting.ts";

type Needs = Pick<Volume, "lifetimes" | "nameOf" | "saveQuotas" | "store" | "tasks" | "tenants" | "tree">;

/** What lies below a directory that has no quota yet. */
class Survey {
  readonly directory: Node;
  pages = 0;
  /** A file whose writes the server does not see. */
  unbound: Node | undefined;
  readonly #unread: Node[] = [];
  /** The directories, and the files that have several names. */
  readonly #seen = new Set<Node>();

  constructor(directory: Node) {
    this.directory = directory;
    this.add(directory);
  }

  add(node: Node): void {
    if (this.#seen.has(node)) return;
    if (node.children || node.links.length > 1) this.#seen.add(node);
    if (node.children) this.#unread.push(node);
    if (node.unseenWriters > 0) this.unbound = node;
    this.pages += node.claimedPages;
  }

  *read(): Steps {
    for (let directory; (directory = this.#unread.pop());) {
      for (const node of directory.children!.values()) yield this.add(node);
    }
  }
}

export class Quotas {
  readonly #volume: Needs;
  readonly #space: Space;
  /** It waits here for its request to be made again. */
  #survey: Survey | undefined;
  #surveying: WaitQueue | undefined;
  /** The threads whose change has been made, and which only wait for it to reach every file. */
  readonly #finishing = new Set<string>();

  constructor(volume: Needs, space: Space) {
    this.#volume = volume;
    this.#space = space;
  }

  /** Puts the request off while a quota is being set or lifted. */
  #awaitChange(): void {
    const change = this.#surveying ?? this.#volume.tenants.spreading;
    if (change) throw new Postpone(change);
  }

  *#read(survey: Survey): Steps {
    try {
      yield* survey.read();
    } finally {
      this.#surveying = undefined;
    }
  }

  #checkFirstQuota(survey: Survey, bytes: number): void {
    this.#surveying = this.#volume.tasks.begin(this.#read(survey));
    if (this.#surveying) this.#survey = survey;
    this.#awaitChange();
    if (survey.unbound) {
      const cause = "was moved there while open for writing, and no quota could limit those writes; close it first";
      throw new SystemError("EBUSY", `${this.#volume.nameOf(survey.unbound)} ${cause}`);
    }
    this.#space.checkRoom(bytes, survey.pages * pageSize());
  }

  /** Bounds a top-level directory. 0 lifts its quota. It is put off until the change has reached every file. */
  set(name: string, bytes: number, caller: Caller): void {
    const { tree, tenants, store, lifetimes: { trash } } = this.#volume;
    const request = `${caller.pid} ${bytes} ${name}`;
    // The directory may have been renamed since.
    if (this.#finishing.delete(request) && caller.resumed) return;
    this.#awaitChange();
    const directory = tree.child(tree.root, name);
    const survey = this.#survey?.directory === directory ? this.#survey : undefined;
    this.#survey = undefined;
    if (!directory?.children) throw new SystemError("ENOENT", "there is no such top-level directory; create it first");
    if (!survey) this.#space.refresh();
    // A directory that is over its quota may be given the same one again, or a larger one.
    if (bytes < directory.quota) this.#space.checkRoom(bytes, this.#space.pagesOf(directory) * pageSize());
    if (bytes > 0 && directory.quota === 0) this.#checkFirstQuota(survey ?? new Survey(directory), bytes);
    if (store === "backing") tree.holding(directory, (fd) => asPermitted(fd, () => writeQuota(fd, bytes)));
    if (bytes > 0) tenants.setQuota(directory, bytes, tenants.allowanceFor(directory, bytes));
    else if (directory.quota > 0) tenants.liftQuota(directory, trash);
    this.#volume.saveQuotas();
    if (tenants.spreading) this.#finishing.add(request);
    this.#awaitChange();
  }

  /** A file that left its quota, or came under one, by a new name would make that quota meaningless. */
  checkMove(node: Node, from: Node | undefined, to: Node): void {
    const { tenants, tree } = this.#volume;
    const [survey, home] = [this.#survey, node.links[0]?.parent];
    const own = from ? tenants.above(from) : tenants.of(node) ?? (home && tenants.above(home));
    if (own !== tenants.above(to) || (node.quota > 0 && to !== tree.root)) throw new SystemError("EXDEV");
    // The survey may have passed its new place.
    if (survey && (node.children || node.unseenWriters > 0) && tree.topOf(to) === survey.directory) survey.add(node);
  }
}
