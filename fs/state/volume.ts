import { readMark } from "../../shm/store/metadata.ts";
import { StoredQuotas } from "../../shm/store/quotas.ts";
import type { Session } from "../../shm/store/session.ts";
import { RUN_DIRECTORY, type StoreKind } from "../../shm/store/store.ts";
import { attempt, explained } from "../../sys/base/errno.ts";
import { Lane } from "../../sys/base/lane.ts";
import { chmod, chown } from "../../sys/files/attributes.ts";
import { close, duplicate, printError, withFd } from "../../sys/files/io.ts";
import { ensureDirectoryAt, linkAt, removeTreeAt, renameAt, unlinkAt } from "../../sys/files/names.ts";
import type { Stat } from "../../sys/files/stat.ts";
import {
  asOwner,
  CAPABILITY,
  hasCapability,
  keepCapabilitiesAsOwner,
  type Owner,
  self,
  setUmask,
} from "../../sys/process/identity.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { AT, BLOCK_SIZE, S } from "../../sys/runtime/constants.ts";
import { callAsync } from "../../sys/runtime/libc.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import { pagesIn } from "../../vm/ranges/spans.ts";
import type { ObjectKind } from "../../vm/rules/calls.ts";
import { kindOfObject } from "../../vm/rules/decide.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import type { Options } from "../options/options.ts";
import { attributeBytesOf } from "./attribute_costs.ts";
import { BackingFiles } from "./backing_files.ts";
import { Board } from "./board.ts";
import { Events } from "./events.ts";
import { Handles } from "./handles.ts";
import type { Kernel } from "./kernel.ts";
import type { Link, Node } from "./node.ts";
import { Placement } from "./placement.ts";
import { Pulse } from "./pulse.ts";
import type { Caller } from "./requests.ts";
import { SERVER_FD, type ServerConfig } from "./server_config.ts";
import { Tree } from "./tree.ts";
import { Chores, waitOnce } from "./waiting.ts";

const ROOT_MODE = 0o1777;
/** What one file is counted for at most, so that sums stay exact whatever sparse files a backing directory has. */
const MOST_PAGES = 2 ** 32;
const MAX_UNTIDY = 32;
/** Taking or freeing so many bytes would hold other requests up, so another thread does it. */
export const LARGE_BYTES = 8 * 2 ** 20;
/** Each keeps a descriptor. Beyond it, a file is freed at once. */
const MAX_FREEING = 32;

/**
 * One mount's files and how long they live. An unlinked file moves to `limbo` until the last reference has gone, so
 * that it needs no descriptor, and is still there for the next server.
 */
export class Volume {
  readonly config: ServerConfig;
  readonly options: Options;
  readonly store: StoreKind;
  readonly profile: Profile;
  readonly session: Session;
  readonly kernel: Kernel;
  readonly tree: Tree;
  readonly placement: Placement;
  readonly backingFiles: BackingFiles;
  readonly handles: Handles;
  readonly events: Events;
  readonly limbo: Node;
  readonly poolDirectory: Node;
  readonly server: Owner = self();
  /** The server may not give files away, so owners are only recorded. */
  readonly recordsOwners: boolean;
  /** This is the mount's first server. */
  readonly isNew: boolean;
  /** The sum of the nodes' `pages`. */
  usedPages = 0;
  /** The sum of their `attributeBytes`. */
  attributeBytes = 0;
  readonly board: Board;
  /** Hears of an object that has no name left, and that nobody has open. */
  whenUnused = (_node: Node): void => {};
  readonly chores = new Chores();
  /** The freeing of large files that is under way. */
  readonly freeing = new Set<Promise<unknown>>();
  readonly #lanes = { resizing: new Lane(2), freeing: new Lane(1) };
  readonly #orphaned: Node[] = [];
  readonly #untidy: Node[] = [];
  readonly #started: number;
  readonly #pulse: Pulse;
  readonly storedQuotas: StoredQuotas | undefined;
  #hasLoggedBadMark = false;
  #umask = 0;

  constructor(config: ServerConfig, session: Session, kernel: Kernel) {
    const foreign = config.store === "backing";
    this.config = config;
    this.options = config.options;
    this.store = config.store;
    this.profile = PROFILES[config.options.profile];
    this.session = session;
    this.kernel = kernel;
    this.recordsOwners = !foreign && !hasCapability(CAPABILITY.CHOWN);
    this.#started = session.record("volume").started;
    this.isNew = session.get(this.#started) === 0;
    keepCapabilitiesAsOwner();
    this.board = new Board(config.reports ? undefined : SERVER_FD.board);
    this.events = new Events(session);
    this.#pulse = new Pulse(session);
    this.handles = new Handles(session);
    this.storedQuotas = foreign ? new StoredQuotas(SERVER_FD.store, SERVER_FD.metadata) : undefined;
    this.tree = new Tree(session, SERVER_FD.store, foreign, {
      found: (node) => foreign && this.#restoreMetadata(node),
      seen: (node, stat) => {
        this.#chargeBy(node, stat);
        // Its file stays empty, so that a mapping which bypasses the client libraries faults, and shows no other pages.
        if (node.isPlaced) stat.size = pagesIn(node.pool!.spans) * pageSize();
      },
      renamed: (node) => this.placement.update(node),
      orphaned: (node) => {
        this.placement.recount(node);
        this.#orphaned.push(node);
      },
    }, this.#pulse);
    this.placement = new Placement(this.tree, this.options);
    this.backingFiles = new BackingFiles(this.tree, foreign);
    if (this.isNew) removeTreeAt(SERVER_FD.metadata, RUN_DIRECTORY);
    const anchor = (name: string) =>
      withFd(
        ensureDirectoryAt(SERVER_FD.metadata, RUN_DIRECTORY),
        (run) => this.tree.anchor(ensureDirectoryAt(run, name)),
      );
    this.limbo = anchor("unlinked");
    this.poolDirectory = anchor("pools");
    for (const node of this.tree.each()) this.attributeBytes += node.attributeBytes;
    for (const steps of [this.tree.scanAll(this.tree.root), this.tree.scan(this.limbo)]) {
      for (const _step of steps) this.#pulse.beat();
    }
    if (!this.options.ro) attempt(() => this.saveQuotas());
    if (this.isNew && !foreign) this.#setUpRoot();
  }

  #setUpRoot(): void {
    const { uid = this.server.uid, gid = this.server.gid, mode = ROOT_MODE } = this.options;
    explained(`give the mount to ${uid}:${gid}`, () => this.setOwner(this.tree.root, { uid, gid }), {
      EINVAL: "this user namespace has no such id; leave out uid and gid",
    });
    chmod(this.tree.root.fd, mode);
  }

  /** Clears up after an earlier server, once every subsystem has loaded its state. */
  finishLoading(): void {
    for (const node of this.limbo.children!.values()) if (node.links.length > 1) this.leaveLimbo(node);
    for (const node of this.tree.all()) {
      this.#pulse.beat();
      this.board.noteRefusal(node, node.refusedSize);
      this.collect(node);
    }
    this.board.show(this.options);
    this.board.publish();
    this.session.set(this.#started, 1);
    this.settle();
  }

  /** Any user can set the attributes of their own files in a backing directory, so none of them may stop the mount. */
  #restoreMetadata(node: Node): void {
    const read = <T>(how: (fd: number) => T) => attempt(() => this.tree.holding(node, how));
    const mark = node.type === S.IFREG ? read(readMark) ?? "unmapped" : "unmapped";
    if (mark === "damaged" && !this.#hasLoggedBadMark) {
      const path = JSON.stringify(this.options.backing! + this.nameOf(node));
      printError(
        `mmapfs: ${path} has an unreadable user.mmapfs.state; it counts as mapped, as does any other such file`,
      );
      this.#hasLoggedBadMark = true;
    }
    node.mark = mark === "damaged" ? "mapped" : mark;
    const [link] = node.links;
    const quota = node.children && link?.parent === this.tree.root &&
      read((fd) => this.storedQuotas!.of(fd, link.name));
    if (quota) this.placement.setQuota(node, quota, []);
    if (node.tenant !== 0) this.chargeAttributes(node, read(attributeBytesOf) ?? 0);
  }

  saveQuotas(): void {
    this.storedQuotas?.save(
      this.placement.tenants().map(({ links, ino, birth, quota }) => ({
        name: links[0]!.name,
        ino,
        birth,
        size: quota,
      })),
    );
  }

  /** With `reserve`, an object counts by its size. Without, by what it has touched. A long symbolic link takes a page. */
  #chargeBy(node: Node, stat: Stat): void {
    if (node.type === S.IFLNK) this.charge(node, Math.ceil(stat.blocks * BLOCK_SIZE / pageSize()));
    if (node.type !== S.IFREG) return;
    const resident = Math.ceil(stat.blocks * BLOCK_SIZE / pageSize());
    const claimed = Math.min(MOST_PAGES, Math.max(resident, Math.ceil(stat.size / pageSize())));
    const isPool = node.links[0]?.parent === this.poolDirectory;
    node.isLarge = claimed * pageSize() >= LARGE_BYTES;
    this.charge(node, this.options.reserve && !isPool ? claimed : resident, claimed);
  }

  charge(node: Node, pages: number, claimed = pages): void {
    this.usedPages += pages - node.pages;
    node.pages = pages;
    if (claimed === node.claimedPages) return;
    node.claimedPages = claimed;
    this.placement.recount(node);
  }

  /**
   * Puts a request off while another thread makes a call that takes or frees `bytes` of a file, if they are many. The
   * request then makes the call again, which is quick, and which gives the errno.
   */
  resizeAside(node: Node, bytes: number, caller: Caller, call: "ftruncate" | "fallocate", ...args: number[]): void {
    if (bytes < LARGE_BYTES) return;
    // The descriptor is opened only when its turn comes, so that a burst cannot use them up.
    const work = async () => {
      const fd = attempt(() => duplicate(this.backingFiles.of(node)));
      if (fd !== undefined) await callAsync(call, fd, ...args).finally(() => close(fd));
    };
    waitOnce(caller, () => node.resizing = this.#lanes.resizing.run(work).finally(() => node.resizing = undefined));
  }

  /** Runs `letGo`, which may give up the last reference to a file. Another thread frees the pages of a large one. */
  #freeingAside(node: Node, letGo: () => void): void {
    const isAside = node.isLarge && this.freeing.size < MAX_FREEING;
    const fd = isAside ? attempt(() => this.tree.holding(node, duplicate)) : undefined;
    try {
      letGo();
    } finally {
      if (fd !== undefined) {
        const freed = this.#lanes.freeing.run(() => callAsync("close", fd)).finally(() => this.freeing.delete(freed));
        this.freeing.add(this.kernel.track(freed));
      }
    }
  }

  chargeAttributes(node: Node, bytes: number): void {
    this.attributeBytes += bytes - node.attributeBytes;
    node.attributeBytes = bytes;
    this.placement.recount(node);
  }

  /** Runs `create` so that the file it makes belongs to `owner`. The store applies the umask, or a default ACL. */
  creatingAs<T>(owner: Caller, create: () => T): T {
    if (owner.umask !== this.#umask) setUmask(this.#umask = owner.umask);
    const isServer = owner.uid === this.server.uid && owner.gid === this.server.gid;
    return isServer || this.recordsOwners ? create() : asOwner(owner, create);
  }

  /** An id of -1 stays as it is. */
  setOwner(node: Node, { uid, gid }: Owner): void {
    if (!this.recordsOwners) return this.tree.holding(node, (fd) => chown(fd, uid, gid));
    node.owner = { uid: uid < 0 ? node.owner.uid : uid, gid: gid < 0 ? node.owner.gid : gid };
  }

  /** The mode that `file_mode` keeps a node at. */
  fixedModeOf(node: Node): number | undefined {
    return node.hasFixedMode ? this.options.file_mode : undefined;
  }

  limboLink(node: Node): Link | undefined {
    return node.links.find((link) => link.parent === this.limbo);
  }

  /** Whether removing one name of `node` would leave the mount no way to reach a file that may still be in use. */
  needsLimbo(node: Node): boolean {
    return !node.children && node.links.length === 1;
  }

  unlink(node: Node, parent: Node, name: string, isDirectory = false): void {
    this.tree.within(parent, (directory) => {
      if (!isDirectory && this.needsLimbo(node)) this.enterLimbo(node, directory, name, false);
      else this.tree.removing(node, () => unlinkAt(directory, name, isDirectory ? AT.REMOVEDIR : 0));
    });
    this.tree.detach(parent, name);
  }

  /** Gives `node` a name in limbo: instead of `name` in `directory`, or with `keepName` beside it. */
  enterLimbo(node: Node, directory: number, name: string, keepName: boolean): void {
    (keepName ? linkAt : renameAt)(directory, name, this.limbo.fd, String(node.id));
    this.tree.attach(this.limbo, String(node.id), node);
  }

  leaveLimbo(node: Node): void {
    const link = this.limboLink(node);
    if (!link) return;
    unlinkAt(this.limbo.fd, link.name);
    this.tree.detach(this.limbo, link.name);
  }

  /** `collect`, when no request is waiting, unless the store's own room could run out meanwhile. */
  collectSoon(node: Node): void {
    if (this.store !== "tmpfs" || !this.options.reserve || this.#untidy.length >= MAX_UNTIDY) this.collect(node);
    else this.#untidy.push(node);
  }

  tidy(): void {
    for (let node; (node = this.#untidy.pop());) this.collect(node);
    this.settle();
  }

  /** Lets go of what a node no longer needs, and of the node itself if it has neither a name nor a reference. */
  collect(node: Node): void {
    if (!this.tree.has(node)) return;
    if (node.backingId !== 0 && node.passthroughOpens === 0) {
      this.kernel.unregisterBacking(node.backingId);
      node.backingId = 0;
    }
    if (node.opens > 0 || this.tree.isAnchor(node)) return;
    const isUnlinked = node.links.length === 1 && node.links[0]!.parent === this.limbo;
    if (isUnlinked || node.links.length === 0) this.whenUnused(node);
    if (isUnlinked && node.lookups === 0) {
      this.#freeingAside(node, () => {
        this.backingFiles.close(node);
        this.leaveLimbo(node);
      });
    }
    this.backingFiles.close(node);
    if (node.links.length > 0) return;
    this.charge(node, 0);
    this.board.noteRefusal(node, 0);
    if (node.quota > 0) this.placement.setQuota(node, 0, this.limbo.children!.values());
    if (node.attributeBytes > 0) this.chargeAttributes(node, 0);
    if (node.lookups === 0) this.tree.drop(node);
  }

  /** Ends a request. */
  settle(): void {
    this.backingFiles.settle();
    for (let node; (node = this.#orphaned.pop());) if (node.links.length === 0) this.collect(node);
    this.tree.readRootAhead();
  }

  /** What the rules take a node for. */
  kindOf(node: Node): ObjectKind {
    return node.pool ? this.profile.traits.poolKind : kindOfObject(this.profile, node.links[0]?.name);
  }

  /** What to call a node in a message. */
  nameOf(node: Node): string {
    return node.pool && !node.isPlaced
      ? `pool ${node.pool.name}`
      : this.tree.pathOf(node) ?? `(unlinked, inode ${node.ino})`;
  }
}
