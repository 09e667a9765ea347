import { PRIVATE_PREFIX } from "../../shm/store/store.ts";
import { attempt, SystemError } from "../../sys/base/errno.ts";
import { chmod } from "../../sys/files/attributes.ts";
import { isSoleReference, openAt, withFd } from "../../sys/files/io.ts";
import { unlinkAt } from "../../sys/files/names.ts";
import { isSameTime, type Time } from "../../sys/files/stat.ts";
import { MAP, mmap, munmap, PROT } from "../../sys/process/memory.ts";
import { O, S } from "../../sys/runtime/constants.ts";
import type { Options } from "../options/options.ts";
import type { Counters } from "../state/counters.ts";
import type { Node } from "../state/node.ts";
import type { Volume } from "../state/volume.ts";
import type { Steps } from "../state/waiting.ts";
import { Makers } from "./makers.ts";

type Needs = Pick<
  Volume,
  | "backingFiles"
  | "tasks"
  | "config"
  | "events"
  | "exemptions"
  | "kernel"
  | "lifetimes"
  | "options"
  | "owners"
  | "store"
  | "tree"
>;

const PERIOD_MILLISECONDS = { least: 50, most: 1000 } as const;

/** Tries whether a mapping of a file in `directory` keeps a lease from being granted. */
function leaseSeesMappings(directory: number): boolean {
  const name = "lease-probe";
  const open = () => openAt(directory, name, O.RDWR | O.CREAT, 0o600);
  const address = withFd(open(), (fd) => {
    chmod(fd, 0o600);
    return mmap(0, 1, PROT.NONE, MAP.SHARED, fd, 0);
  });
  try {
    return attempt(() => withFd(open(), isSoleReference)) === false;
  } finally {
    munmap(address, 1);
    unlinkAt(directory, name);
  }
}

/** A period during which an object has been neither in use nor changed. */
interface Idleness {
  readonly since: number;
  readonly ctime: Time;
  /** How far the server has got in making the kernel FORGET it. */
  dropping?: "asked" | "sent";
}

/**
 * `orphans=reap` and `orphans=reap-exited`.
 *
 * An object is removed only once the kernel has forgotten it. The kernel does not while a program holds it in any way,
 * be that an O_PATH descriptor or a call by name that is under way.
 */
export class Reaper {
  readonly #volume: Needs;
  readonly #counters: Counters;
  readonly #makers: Makers;
  readonly #idle = new WeakMap<Node, Idleness>();
  #due = 0;

  constructor(volume: Needs, counters: Counters, makers: Makers) {
    this.#makers = makers;
    this.#volume = volume;
    this.#counters = counters;
  }

  get #reaps(): boolean {
    const { options, store, tree } = this.#volume;
    return options.orphans !== "keep" && !options.ro && (store === "backing" || tree.root.children!.size > 0);
  }

  /** In milliseconds. Infinity if there is nothing to wait for, so that an idle server never wakes. */
  untilDue(): number {
    return this.#reaps ? Math.max(0, this.#due - performance.now()) : Infinity;
  }

  /** Throws if reaping could take an object that is mapped. */
  check({ orphans, backing, ro }: Options): void {
    if (orphans === "keep" || backing === undefined || ro || leaseSeesMappings(this.#volume.lifetimes.trash.fd)) return;
    throw new SystemError(
      "EINVAL",
      `Cannot use orphans=${orphans}: the filesystem of ${backing} does not tell whether a file is mapped, ` +
        "as overlayfs does not; use a tmpfs, or orphans=keep",
    );
  }

  used(node: Node): void {
    this.#idle.delete(node);
  }

  /** At once, because a program that merely lists the mount would make the kernel know it again. */
  forgotten(node: Node): void {
    if (this.#idle.get(node)?.dropping && this.#reaps) attempt(() => this.#consider(node));
  }

  start(): void {
    this.#due = Infinity;
    this.#volume.tasks.add(this.#pass());
  }

  *#pass(): Steps {
    const volume = this.#volume;
    const started = performance.now();
    try {
      if (this.#reaps && volume.store === "backing") yield* volume.tree.scanAll(volume.tree.root);
      for (const node of volume.tree.each()) {
        if (!this.#reaps) return;
        yield attempt(() => this.#consider(node));
      }
    } finally {
      const { least, most } = PERIOD_MILLISECONDS;
      const period = Math.min(most, Math.max(least, volume.options.grace / 4));
      // However many objects there are, looking at them takes at most a tenth of the time.
      this.#due = performance.now() + Math.max(period, 9 * (performance.now() - started));
    }
  }

  #isInUse(node: Node): boolean {
    const { backingFiles, store, kernel } = this.#volume;
    // A passthrough mapping keeps the kernel from forgetting the node, which saves the probe.
    const mayBeHeld = store === "backing" || node.lookups > 0 || kernel.noPassthrough !== undefined;
    const isInUse = node.opens > 0 || (mayBeHeld && backingFiles.isReferenced(node));
    backingFiles.settle();
    return isInUse;
  }

  #consider(node: Node): void {
    const { tree, options } = this.#volume;
    const path = node.type === S.IFREG && tree.has(node) ? tree.pathOf(node) : undefined;
    // A backing directory may be the /dev/shm that holds other mounts' stores.
    if (path === undefined || path.startsWith(`/${PRIVATE_PREFIX}`)) return;
    const isKept = this.#volume.exemptions.has(node) ||
      (options.orphans === "reap-exited" && !this.#makers.hasExited(node));
    if (isKept || this.#isInUse(node)) return this.used(node);
    const { ctime } = tree.stat(node);
    let idle = this.#idle.get(node);
    const isHeld = idle?.dropping === "sent" && node.lookups > 0;
    if (!idle || isHeld || !isSameTime(idle.ctime, ctime)) {
      this.#idle.set(node, idle = { since: performance.now(), ctime });
    }
    if (performance.now() - idle.since < options.grace) return;
    if (node.lookups === 0) this.#remove(node, path);
    else if (!idle.dropping) this.#drop(node, idle);
  }

  #drop(node: Node, idle: Idleness): void {
    idle.dropping = "asked";
    const names = node.links.map(({ parent, name }) => ({ parent: parent.id, name }));
    void this.#volume.kernel.dropIfUnused(node.id, names).then(() => idle.dropping = "sent");
  }

  #remove(node: Node, path: string): void {
    const volume = this.#volume;
    const { tree, events, config, options, owners: { areRecorded: recordsOwners } } = volume;
    const { uid } = recordsOwners ? node.owner : tree.stat(node);
    for (const { parent, name } of [...node.links]) {
      if (tree.child(parent, name) !== node) continue;
      volume.lifetimes.unlink(node, parent, name);
      volume.kernel.expireStatus(parent.id);
    }
    volume.lifetimes.collect(node);
    this.#counters.count("reaped");
    events.note(
      { pid: config.supervisor, uid },
      path,
      "reap",
      `orphans=${options.orphans}`,
      `nobody had it open or mapped${options.orphans === "reap" ? "" : ", and its maker had exited"}`,
    );
  }
}
