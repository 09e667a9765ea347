import { readMark } from "../../shm/store/metadata.ts";
import { StoredQuotas } from "../../shm/store/quotas.ts";
import type { Session } from "../../shm/store/session.ts";
import { RUN_DIRECTORY, type StoreKind } from "../../shm/store/store.ts";
import { attempt, explained } from "../../sys/base/errno.ts";
import { chmod } from "../../sys/files/attributes.ts";
import { printError, withFd } from "../../sys/files/io.ts";
import { ensureDirectoryAt, removeTreeAt } from "../../sys/files/names.ts";
import { keepCapabilitiesAsOwner } from "../../sys/process/identity.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { S } from "../../sys/runtime/constants.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import { pagesIn } from "../../vm/ranges/spans.ts";
import type { ObjectKind } from "../../vm/rules/calls.ts";
import type { Profile } from "../../vm/rules/profile.ts";
import type { Options } from "../options/options.ts";
import { attributeBytesOf } from "./attribute_costs.ts";
import { BackingFiles } from "./backing_files.ts";
import { Board } from "./board.ts";
import { Events } from "./events.ts";
import { Exemptions } from "./exemptions.ts";
import { Handles } from "./handles.ts";
import type { Kernel } from "./kernel.ts";
import { Lifetimes } from "./lifetimes.ts";
import type { Node } from "./node.ts";
import { kindOfRecord } from "./objects.ts";
import { Owners } from "./owners.ts";
import { Tenants } from "./tenants.ts";
import { Heartbeat } from "./heartbeat.ts";
import { SERVER_FD, type ServerConfig } from "./server_config.ts";
import { Tree } from "./tree.ts";
import { Usage } from "./usage.ts";
import { BackgroundTasks } from "./waiting.ts";

const ROOT_MODE = 0o1777;

/** The state of one mount, loaded from the store and the session. Each subsystem picks the parts that it needs. */
export class Volume {
  readonly config: ServerConfig;
  readonly options: Options;
  readonly store: StoreKind;
  readonly profile: Profile;
  readonly session: Session;
  readonly kernel: Kernel;
  readonly tree: Tree;
  readonly tenants: Tenants;
  readonly exemptions: Exemptions;
  readonly backingFiles: BackingFiles;
  readonly handles: Handles;
  readonly events: Events;
  readonly usage: Usage;
  readonly owners: Owners;
  readonly lifetimes: Lifetimes;
  readonly poolDirectory: Node;
  /** This is the mount's first server. */
  readonly isNew: boolean;
  readonly board: Board;
  readonly tasks = new BackgroundTasks();
  readonly #started: number;
  readonly #heartbeat: Heartbeat;
  readonly #storedQuotas: StoredQuotas | undefined;
  #hasLoggedBadMark = false;
  #isLoaded = false;

  constructor(config: ServerConfig, session: Session, kernel: Kernel) {
    const foreign = config.store === "backing";
    this.config = config;
    this.options = config.options;
    this.store = config.store;
    this.profile = PROFILES[config.options.profile];
    this.session = session;
    this.kernel = kernel;
    this.#started = session.record("volume").started;
    this.isNew = session.get(this.#started) === 0;
    keepCapabilitiesAsOwner();
    this.board = new Board(config.reports ? undefined : SERVER_FD.board);
    this.events = new Events(session);
    this.#heartbeat = new Heartbeat(session);
    this.handles = new Handles(session);
    this.#storedQuotas = foreign ? new StoredQuotas(SERVER_FD.store, SERVER_FD.metadata) : undefined;
    this.tree = new Tree(session, SERVER_FD.store, foreign, {
      found: (node) => foreign && this.#restoreMetadata(node),
      seen: (node, stat) => {
        this.usage.chargeBy(node, stat, node.links[0]?.parent === this.poolDirectory);
        // Its file stays empty, so that a mapping which bypasses the client libraries faults, and shows no other pages.
        if (node.isPlaced) stat.size = pagesIn(node.pool!.spans) * pageSize();
      },
      named: (node, link) => {
        this.tenants.named(node, link);
        this.exemptions.count(node, link, 1);
      },
      unnamed: (node, link) => {
        this.tenants.unnamed(node);
        this.exemptions.count(node, link, -1);
      },
      orphaned: (node) => this.lifetimes.noteOrphan(node),
    }, this.#heartbeat);
    this.tenants = new Tenants(this.tree, this.options, this.tasks);
    this.exemptions = new Exemptions(this.tree, this.options);
    this.usage = new Usage(this.tenants, this.options);
    this.owners = new Owners(this.tree, this.options);
    this.backingFiles = new BackingFiles(this.tree, foreign);
    if (this.isNew) removeTreeAt(SERVER_FD.metadata, RUN_DIRECTORY);
    const anchor = (name: string) =>
      withFd(
        ensureDirectoryAt(SERVER_FD.metadata, RUN_DIRECTORY),
        (run) => this.tree.anchor(ensureDirectoryAt(run, name)),
      );
    this.lifetimes = new Lifetimes(this, anchor("unlinked"));
    this.poolDirectory = anchor("pools");
    for (const node of this.tree.each()) this.usage.attributeBytes += node.attributeBytes;
    for (const steps of [this.tree.scanAll(this.tree.root), this.tree.scan(this.lifetimes.trash)]) {
      for (const _step of steps) this.#heartbeat.beat();
    }
    this.tenants.finishLoading();
    this.#isLoaded = true;
    if (!this.options.ro) attempt(() => this.saveQuotas());
    if (this.isNew && !foreign) this.#setUpRoot();
  }

  #setUpRoot(): void {
    const { uid = this.owners.server.uid, gid = this.owners.server.gid, mode = ROOT_MODE } = this.options;
    explained(`give the mount to ${uid}:${gid}`, () => this.owners.setOwner(this.tree.root, { uid, gid }), {
      EINVAL: "this user namespace has no such id; leave out uid and gid",
    });
    chmod(this.tree.root.fd, mode);
  }

  /** Clears up after an earlier server, once every subsystem has loaded its state. */
  finishLoading(): void {
    for (const node of this.lifetimes.trash.children!.values()) {
      if (node.links.length > 1) this.lifetimes.leaveTrash(node);
    }
    for (const node of this.tree.all()) {
      this.#heartbeat.beat();
      this.board.noteRefusal(node, node.refusedSize);
      this.lifetimes.collect(node);
    }
    this.board.show(this.options);
    this.board.publish();
    this.session.set(this.#started, 1);
    this.lifetimes.settle();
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
      read((fd) => this.#storedQuotas!.of(fd, link.name));
    if (quota && quota.size > 0) {
      const allowance = quota.files ?? (this.#isLoaded ? this.tenants.allowanceFor(node, quota.size) : 0);
      this.tenants.setQuota(node, quota.size, allowance);
    }
    if (node.tenant !== 0) this.usage.chargeAttributes(node, read(attributeBytesOf) ?? 0);
  }

  saveQuotas(): void {
    this.#storedQuotas?.save(
      this.tenants.all().map(({ links, ino, birth, quota, allowance }) => ({
        name: links[0]!.name,
        ino,
        birth,
        size: quota,
        files: allowance,
      })),
    );
  }

  /** What the rules take a node for. */
  kindOf(node: Node): ObjectKind {
    return kindOfRecord(this.profile, node, node.links[0]?.name);
  }

  /** What to call a node in a message. */
  nameOf(node: Node): string {
    return node.pool && !node.isPlaced
      ? `pool ${node.pool.name}`
      : this.tree.pathOf(node) ?? `(unlinked, inode ${node.ino})`;
  }
}
