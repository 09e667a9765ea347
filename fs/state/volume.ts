import { readMark } from "../../shm/store/metadata.ts";
import type { Session } from "../../shm/store/session.ts";
import { RUN_DIRECTORY, type StoreKind } from "../../shm/store/store.ts";
import { attempt, explained } from "../../sys/base/errno.ts";
import { chmod, chown } from "../../sys/files/attributes.ts";
import { withFd } from "../../sys/files/io.ts";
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
import { BLOCK_SIZE, S } from "../../sys/runtime/constants.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import type { Options } from "../options/options.ts";
import { BackingFiles } from "./backing_files.ts";
import { Events } from "./events.ts";
import { Handles } from "./handles.ts";
import type { Kernel } from "./kernel.ts";
import type { Link, Node } from "./node.ts";
import { Pulse } from "./pulse.ts";
import type { Caller } from "./requests.ts";
import { SERVER_FD, type ServerConfig } from "./server_config.ts";
import { Tree } from "./tree.ts";
import { Chores, finish } from "./waiting.ts";

const ROOT_MODE = 0o1777;
const MAX_UNTIDY = 32;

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
  readonly chores = new Chores();
  /** Unlinked files that the kernel has let go of, and that are still mapped directly. */
  readonly lingering = new Set<Node>();
  readonly #orphaned: Node[] = [];
  readonly #untidy: Node[] = [];
  readonly #started: number;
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
    this.events = new Events(session);
    this.handles = new Handles(session);
    this.tree = new Tree(session, SERVER_FD.store, foreign, {
      found: (node) => foreign && this.#restoreMark(node),
      seen: (node, stat) => this.charge(node, this.pagesOf(node, stat)),
      orphaned: (node) => this.#orphaned.push(node),
    });
    this.backingFiles = new BackingFiles(this.tree, foreign);
    // First, because damaged metadata must be refused before anything changes.
    const pulse = new Pulse(session);
    for (const _step of this.tree.scanAll(this.tree.root)) pulse.beat();
    for (const node of this.tree.each()) this.attributeBytes += node.attributeBytes;
    if (this.isNew) removeTreeAt(SERVER_FD.metadata, RUN_DIRECTORY);
    const anchor = (name: string) =>
      withFd(
        ensureDirectoryAt(SERVER_FD.metadata, RUN_DIRECTORY),
        (run) => this.tree.anchor(ensureDirectoryAt(run, name)),
      );
    this.limbo = anchor("unlinked");
    this.poolDirectory = anchor("pools");
    finish(this.tree.scan(this.limbo));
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
    for (const node of this.tree.all()) this.collect(node);
    this.session.set(this.#started, 1);
    this.settle();
  }

  #restoreMark(node: Node): void {
    if (node.type !== S.IFREG) return;
    const path = this.options.backing! + (this.tree.pathOf(node) ?? "");
    node.mark = attempt(() => this.tree.holding(node, (fd) => readMark(fd, path)), "EACCES", "ESTALE") ?? "unmapped";
  }

  /** With `reserve`, an object counts by its size. Without, by what it has touched. */
  pagesOf(node: Node, stat: Stat): number {
    if (node.type !== S.IFREG) return 0;
    const resident = Math.ceil(stat.blocks * BLOCK_SIZE / pageSize());
    const isPool = node.links[0]?.parent === this.poolDirectory;
    return this.options.reserve && !isPool ? Math.max(resident, Math.ceil(stat.size / pageSize())) : resident;
  }

  charge(node: Node, pages: number): void {
    this.usedPages += pages - node.pages;
    node.pages = pages;
  }

  chargeAttributes(node: Node, bytes: number): void {
    this.attributeBytes += bytes - node.attributeBytes;
    node.attributeBytes = bytes;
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

  limboLink(node: Node): Link | undefined {
    return node.links.find((link) => link.parent === this.limbo);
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
    if (isUnlinked && node.lookups === 0) {
      if (this.config.mayMapDirectly && this.backingFiles.isReferenced(node)) this.lingering.add(node);
      else this.leaveLimbo(node);
    }
    this.backingFiles.close(node);
    if (node.links.length > 0) return;
    this.charge(node, 0);
    if (node.attributeBytes > 0) this.chargeAttributes(node, 0);
    this.lingering.delete(node);
    if (node.lookups === 0) this.tree.drop(node);
  }

  /** Ends a request. */
  settle(): void {
    this.backingFiles.settle();
    for (let node; (node = this.#orphaned.pop());) if (node.links.length === 0) this.collect(node);
    this.tree.readRootAhead();
  }

  /** What to call a node in a message. */
  nameOf(node: Node): string {
    return node.pool ? `pool ${node.pool.name}` : this.tree.pathOf(node) ?? `(unlinked, inode ${node.ino})`;
  }
}
