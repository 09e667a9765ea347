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
interface Survey {
  readonly directory: Node;
  pages: number;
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

  *#count(survey: Survey): Steps {
    // A directory that is moved meanwhile may come up twice, as a file with several names does.
    const [unread, seen] = [[survey.directory], new Set<Node>()];
    try {
      for (let directory; (directory = unread.pop());) {
        for (const node of directory.children!.values()) {
          if (!seen.has(node) && node.children) unread.push(node);
          else if (!seen.has(node)) survey.pages += node.claimedPages;
          if (node.children || node.links.length > 1) seen.add(node);
          yield;
        }
      }
    } finally {
      this.#surveying = undefined;
    }
  }

  /** `finished` is the survey that the request has been put off for, if it has. */
  #checkFirstQuota(directory: Node, bytes: number, finished: Survey | undefined): void {
    const { tasks, tenants, tree } = this.#volume;
    const survey = finished ?? { directory, pages: 0 };
    if (!finished) this.#surveying = tasks.begin(this.#count(survey));
    if (this.#surveying) this.#survey = survey;
    this.#awaitChange();
    for (const node of tenants.unbound) {
      if (!node.links.some(({ parent }) => tree.topOf(parent) === directory)) continue;
      const cause = "was moved there while open for writing, and no quota could limit those writes; close it first";
      throw new SystemError("EBUSY", `${this.#volume.nameOf(node)} ${cause}`);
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
    if (bytes > 0 && directory.quota === 0) this.#checkFirstQuota(directory, bytes, survey);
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
    const isWithin = (from ? tenants.above(from) : tenants.around(node)) === tenants.above(to);
    if (!isWithin || (node.quota > 0 && to !== tree.root)) throw new SystemError("EXDEV");
  }
}
