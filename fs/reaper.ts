import { PRIVATE_PREFIX } from "../shm/store.ts";
import { S } from "../sys/constants.ts";
import { attempt } from "../sys/errno.ts";
import { unlinkAt } from "../sys/names.ts";
import type { Counters } from "./counters.ts";
import type { Node } from "./node.ts";
import type { Volume } from "./volume.ts";

const PERIOD_MILLISECONDS = { least: 50, most: 1000 } as const;

/** The work that time sets off: `orphans=reap`, and freeing unlinked objects that were mapped directly. */
export class Reaper {
  readonly #volume: Volume;
  readonly #counters: Counters;
  /** When each object was first seen with no reference. */
  readonly #idleSince = new WeakMap<Node, number>();
  #due = 0;

  constructor(volume: Volume, counters: Counters) {
    this.#volume = volume;
    this.#counters = counters;
  }

  get #reaps(): boolean {
    const { options, store, tree } = this.#volume;
    return options.orphans === "reap" && !options.ro && (store === "backing" || tree.root.children!.size > 0);
  }

  /** In milliseconds. Infinity if there is nothing to wait for, so that an idle server never wakes. */
  untilDue(): number {
    return this.#reaps || this.#volume.lingering.size > 0 ? Math.max(0, this.#due - performance.now()) : Infinity;
  }

  used(node: Node): void {
    this.#idleSince.delete(node);
  }

  run(): void {
    const volume = this.#volume;
    const started = performance.now();
    for (const node of [...volume.lingering]) volume.collect(node);
    if (this.#reaps) {
      if (volume.store === "backing") volume.tree.scanAll(volume.tree.root);
      for (const node of volume.tree.all()) attempt(() => this.#consider(node, started));
    }
    volume.settle();
    const period = Math.min(PERIOD_MILLISECONDS.most, Math.max(PERIOD_MILLISECONDS.least, volume.options.grace / 4));
    // However many objects there are, looking at them takes at most a tenth of the time.
    this.#due = performance.now() + Math.max(period, 9 * (performance.now() - started));
  }

  #consider(node: Node, now: number): void {
    const volume = this.#volume;
    const { tree, descriptors, kernel, options } = volume;
    const path = node.type === S.IFREG && tree.has(node) ? tree.pathOf(node) : undefined;
    // A backing directory may be the /dev/shm that holds other mounts' stores.
    if (path === undefined || path.startsWith(`/${PRIVATE_PREFIX}`)) return;
    const isReferenced = node.opens > 0 || descriptors.isReferenced(node);
    descriptors.settle();
    if (isReferenced) return this.used(node);
    if (!this.#idleSince.has(node)) this.#idleSince.set(node, now);
    if (now - this.#idleSince.get(node)! < options.grace) return;
    const { uid } = volume.recordsOwners ? node.owner : tree.stat(node);
    for (const { parent, name } of node.links) {
      if (tree.child(parent, name) !== node) continue;
      tree.within(parent, (directory) => unlinkAt(directory, name));
      tree.detach(parent, name);
      kernel.expireName(parent.id, name);
    }
    this.#counters.count("reaped");
    volume.events.note(
      { pid: volume.config.supervisor, uid },
      path,
      "reap",
      "orphans=reap",
      "nobody had it open or mapped",
    );
  }
}
