import { CONTROL } from "../../shm/protocol/layout.ts";
import { type Session, Table } from "../../shm/store/session.ts";
import { attempt, hasCode, SystemError } from "../../sys/base/errno.ts";
import { asPermitted } from "../../sys/files/attributes.ts";
import { close, duplicate, openAt, withFd } from "../../sys/files/io.ts";
import { entriesAt, touchDirectory } from "../../sys/files/names.ts";
import { fstat, isSameTime, type Stat, statAt, type Time } from "../../sys/files/stat.ts";
import { AT, O, S } from "../../sys/runtime/constants.ts";
import { INDEXED_FROM, NameIndex } from "./name_index.ts";
import { type Link, Node } from "./node.ts";
import type { Heartbeat } from "./heartbeat.ts";
import { OpenDirectories } from "./open_directories.ts";
import { type NodeId, ROOT_ID } from "./requests.ts";
import type { Steps } from "./waiting.ts";

export interface TreeEvents {
  /** A node is new to this session. */
  found(node: Node): void;
  /** A fresh status of a node has been read. */
  seen(node: Node, stat: Stat): void;
  /** A node has gained a name, or lost one. */
  named(node: Node, link: Link): void;
  unnamed(node: Node, link: Link): void;
  /** A node has lost its last name. */
  orphaned(node: Node): void;
}

/** Within the descriptors that the server keeps for itself. */
const MAX_REMOVED = 32;
/** How many names are one step of work that makes no system call. */
const NAMES_PER_STEP = 256;
/** A change time that is younger may be given again to the next change, by a filesystem with a coarse clock. */
const SETTLED_SECONDS = 2;

export const stale = (): SystemError => new SystemError("ESTALE", "it was moved or removed in the backing directory");
export const isSame = (node: Node, stat: Stat): boolean => stat.ino === node.ino && stat.birth === node.birth;
const isSameWithType = (node: Node, stat: Stat) => isSame(node, stat) && node.type === (stat.mode & S.IFMT);

/**
 * Which file of the store has which name. A name is reached from an anchor one component at a time, with no symlink
 * followed and each inode checked, so no link in a backing directory can lead outside it.
 */
export class Tree {
  readonly root: Node;
  /** How many names there are, anchors aside. */
  names = 0;
  readonly #session: Session;
  readonly #table: Table;
  readonly #events: TreeEvents;
  /** Others may change the store. */
  readonly #foreign: boolean;
  readonly #device: number;
  readonly #byId: (Node | undefined)[] = [];
  readonly #byIno = new Map<number, Node>();
  /** Files whose inode number a later file has too. A filesystem with 32-bit numbers gives them out again. */
  readonly #twins = new Set<Node>();
  /** Removed directories that are kept open, since a program may still look at one. */
  readonly #removed = new Set<Node>();
  readonly #anchors = new Set<Node>();
  readonly #directories = new OpenDirectories();
  #recentNode: Node | undefined;
  #recentStat: Stat | undefined;
  #rootStat: Stat | undefined;
  #rootChanged = false;
  #scans = 0;
  /** Each directory's change time when its names were last read. */
  readonly #scannedAt = new WeakMap<Node, Time>();

  constructor(session: Session, rootFd: number, foreign: boolean, events: TreeEvents, heartbeat: Heartbeat) {
    this.#session = session;
    this.#table = new Table(session, "nodes", "files");
    this.#events = events;
    this.#foreign = foreign;
    this.#device = fstat(rootFd).dev;
    for (const row of this.#table.load()) {
      this.#register(row);
      heartbeat.beat();
    }
    this.root = this.anchor(rootFd);
  }

  #register(row: number): Node {
    const node = new Node(this.#session, row, ROOT_ID + this.#table.indexOf(row));
    this.#byId[node.id] = node;
    const twin = node.ino === 0 ? undefined : this.#byIno.get(node.ino);
    if (twin) this.#twins.add(twin);
    this.#byIno.set(node.ino, node);
    return node;
  }

  /** The node of a directory that stays open, and that names are reached from. */
  anchor(fd: number): Node {
    const stat = fstat(fd);
    const node = this.#known(stat) ?? this.#add(stat);
    node.fd = fd;
    this.#anchors.add(node);
    return node;
  }

  isAnchor(node: Node): boolean {
    return this.#anchors.has(node);
  }

  /** Whether it is the trash, or the pools' directory. */
  isHidden(directory: Node): boolean {
    return directory !== this.root && directory.fd >= 0 && this.#anchors.has(directory);
  }

  #known(stat: Stat): Node | undefined {
    const node = this.#byIno.get(stat.ino);
    if (node && isSameWithType(node, stat)) return node;
    const twin = this.#twins.size === 0 ? undefined : [...this.#twins].find((other) => isSameWithType(other, stat));
    if (twin || !node) return twin;
    // Only others can remove a file unnoticed, and so free its number.
    if (!this.#foreign || attempt(() => this.stat(node))) return undefined;
    this.#byIno.delete(stat.ino);
    node.retire();
    for (const { parent, name } of [...node.links]) this.detach(parent, name);
    return undefined;
  }

  #add(stat: Stat): Node {
    const node = this.#register(this.#table.add(stat.ino, stat.birth, stat.mode & S.IFMT));
    node.owner = stat;
    node.clearExtras();
    return node;
  }

  find(id: NodeId): Node | undefined {
    return this.#byId[id];
  }

  get(id: NodeId): Node {
    const node = this.#byId[id];
    if (!node) throw stale();
    return node;
  }

  withIno(ino: number): Node | undefined {
    return this.#byIno.get(ino);
  }

  has(node: Node): boolean {
    return this.#byId[node.id] === node;
  }

  all(): Node[] {
    return this.#byId.filter((node) => node !== undefined);
  }

  /** The same, for a caller between whose steps nodes come and go. */
  *each(): Generator<Node> {
    for (const node of this.#byId) if (node) yield node;
  }

  /** Records that `name` in `parent` is the file with this status. */
  adopt(parent: Node, name: string, stat: Stat): Node {
    const known = this.#known(stat);
    const node = known ?? this.#add(stat);
    if (node.links.length === 0 || parent.children!.get(name) !== node) {
      const former = node.children ? node.links[0] : undefined;
      this.attach(parent, name, node);
      if (former) this.detach(former.parent, former.name);
    }
    if (!known) this.#events.found(node);
    this.#saw(node, stat);
    return node;
  }

  /** Gives `node` a name, in place of whatever had it. */
  attach(parent: Node, name: string, node: Node): void {
    // Directories that were moved behind the mount's back, and not yet seen in their new places, could form a circle.
    for (let at: Node | undefined = parent; at && this.#foreign && node.children?.size; at = at.links[0]?.parent) {
      if (at === node) throw stale();
    }
    this.detach(parent, name);
    parent.children!.set(name, node);
    if (parent.index) parent.index.add(name);
    else if (parent.children!.size >= INDEXED_FROM && !this.isHidden(parent)) {
      parent.index = new NameIndex(parent.children!.keys());
    }
    const link = { parent, name };
    node.addLink(link);
    if (this.isHidden(parent)) node.hiddenLink = link;
    this.names++;
    this.#rootChanged ||= parent === this.root;
    this.#events.named(node, link);
  }

  detach(parent: Node, name: string): void {
    const node = parent.children!.get(name);
    if (!node) return;
    parent.children!.delete(name);
    if (parent.children!.size === 0) parent.index = undefined;
    parent.index?.delete(name);
    const link = { parent, name };
    node.removeLink(link);
    if (node.hiddenLink?.parent === parent) node.hiddenLink = node.links.find((other) => other.parent === parent);
    this.names--;
    this.#rootChanged ||= parent === this.root;
    this.#events.unnamed(node, link);
    if (node.links.length === 0) this.#events.orphaned(node);
  }

  /** Runs `remove`, which takes the name of `node` away. A directory is kept open, as far as there is room. */
  removing(node: Node | undefined, remove: () => void): void {
    const keeps = node?.children && node.fd < 0 && this.#removed.size < MAX_REMOVED;
    const fd = keeps ? attempt(() => this.within(node, duplicate)) : undefined;
    if (fd === undefined) return remove();
    withFd(fd, () => {
      remove();
      node!.fd = duplicate(fd);
      this.#removed.add(node!);
    });
  }

  /** Forgets a node that has no name, and that nothing refers to. */
  drop(node: Node): void {
    if (!this.has(node)) return;
    this.#byId[node.id] = undefined;
    if (this.#byIno.get(node.ino) === node) this.#byIno.delete(node.ino);
    this.#twins.delete(node);
    if (this.#removed.delete(node)) close(node.fd);
    if (node.children) this.#directories.close(node);
    this.#table.remove(node.row);
    for (const name of [...node.children?.keys() ?? []]) this.detach(node, name);
  }

  /** A program can work below a directory that it has closed, so in a store of its own the server must too. */
  #entering<T>(directory: number, action: (fd: number) => T): T {
    return this.#foreign ? action(directory) : asPermitted(directory, () => action(directory));
  }

  /** Gives `action` a descriptor of a directory. */
  within<T>(directory: Node, action: (fd: number) => T): T {
    if (directory.fd >= 0) return this.#entering(directory.fd, action);
    if (!directory.children) throw new SystemError("ENOTDIR");
    if (directory.links.length === 0) throw stale();
    const directories = this.#directories;
    return directories.use(() => this.#entering(directories.find(directory) ?? this.#openDirectory(directory), action));
  }

  /** Goes down from the nearest open directory. Some on the way stay open too, ever closer together, for a climb back. */
  #openDirectory(directory: Node): number {
    const chain: Node[] = [];
    let kept: number | undefined;
    for (let at = directory; kept === undefined; kept = at.fd >= 0 ? at.fd : this.#directories.find(at)) {
      if (at.links.length === 0) throw stale();
      chain.push(at);
      at = at.links[0]!.parent;
    }
    let fd = kept;
    for (let left = chain.length; left > 0; left--) {
      const [node, above] = [chain[left - 1]!, fd];
      let next: number | undefined;
      try {
        next = this.#entering(above, (at) => this.openChecked(at, node.links[0]!.name, node, O.PATH | O.DIRECTORY));
      } finally {
        if (above !== kept) close(above);
      }
      if (next === undefined) throw stale();
      fd = next;
      if (Number.isInteger(Math.log2(left))) this.#directories.keep(node, kept = fd);
    }
    return fd;
  }

  /** Opens a name if it is still `node`'s. */
  openChecked(directory: number, name: string, node: Node, flags: number): number | undefined {
    const fd = attempt(() => openAt(directory, name, flags | O.NOFOLLOW), "ENOENT", "ENOTDIR", "ELOOP");
    if (fd === undefined || !this.#foreign || isSame(node, fstat(fd))) return fd;
    close(fd);
    return undefined;
  }

  /** Tries `action` on each name of a node, until one gives a result. */
  throughName<T>(node: Node, action: (directory: number, name: string) => T | undefined): T {
    for (const { parent, name } of node.links) {
      const result = attempt(() => this.within(parent, (fd) => action(fd, name)), "ESTALE");
      if (result !== undefined) return result;
    }
    throw stale();
  }

  /** Gives `action` a descriptor of any node, good for attributes but perhaps not for data. */
  holding<T>(node: Node, action: (fd: number) => T): T {
    if (node.fd >= 0) return action(node.fd);
    return withFd(this.throughName(node, (directory, name) => this.openChecked(directory, name, node, O.PATH)), action);
  }

  stat(node: Node): Stat {
    const stat = node.fd >= 0 ? fstat(node.fd) : this.throughName(node, (directory, name) => {
      const found = statAt(directory, name);
      return found && isSame(node, found) ? found : undefined;
    });
    this.#saw(node, stat);
    return stat;
  }

  #saw(node: Node, stat: Stat): void {
    if (node === this.root) this.#rootStat = undefined;
    else {
      this.#recentNode = node;
      this.#recentStat = stat;
    }
    this.#events.seen(node, stat);
  }

  /** A status that has the right size, and is as new as the last one read. It saves a system call. */
  recentStat(node: Node): Stat {
    return node === this.#recentNode && !this.#foreign && node.unseenWriters === 0
      ? this.#recentStat!
      : this.stat(node);
  }

  /** After each change to the root the kernel asks for its status, so that is read while the caller is waking up. */
  readRootAhead(): void {
    if (this.#rootChanged && !this.#foreign) this.#rootStat = fstat(this.root.fd);
    this.#rootChanged = false;
  }

  /** What was read ahead, once. */
  takeRootStat(): Stat | undefined {
    const stat = this.#rootChanged ? undefined : this.#rootStat;
    this.#rootStat = undefined;
    return stat;
  }

  #reconcile(parent: Node, fd: number, name: string): Node | undefined {
    // A mount below the store is left out, and never asked anything.
    const stat = statAt(fd, name, AT.STATX_DONT_SYNC);
    if (stat && (stat.dev === this.#device || (stat.mode & S.IFMT) !== S.IFDIR)) return this.adopt(parent, name, stat);
    this.detach(parent, name);
    return undefined;
  }

  child(parent: Node, name: string): Node | undefined {
    if (!parent.children) throw new SystemError("ENOTDIR");
    return this.#foreign ? this.within(parent, (fd) => this.#reconcile(parent, fd, name)) : parent.children.get(name);
  }

  /** Moves a directory's access time, as listing it on the store would. */
  noteListed(directory: Node): void {
    attempt(() => this.within(directory, touchDirectory));
    if (directory === this.root) this.#rootStat = undefined;
  }

  /** Reads one directory of the store again. Requests may change it between the steps. */
  *scan(directory: Node, onlyNames = false): Steps {
    const children = directory.children!;
    const scan = ++this.#scans;
    for (const batch of this.within(directory, entriesAt)) {
      if (!this.has(directory)) return;
      yield this.within(directory, (fd) => {
        for (const { name, ino } of batch) {
          if (directory === this.root && name === CONTROL) continue;
          const known = onlyNames ? children.get(name) : undefined;
          const node = known?.ino === ino ? known : this.#reconcile(directory, fd, name);
          if (node) node.lastScan = scan;
        }
      });
    }
    if (!this.#foreign) return;
    for (const [name, node] of children) {
      // A file with several names may have been listed by another.
      const mayHaveGone = node.lastScan < scan || node.links.length > 1;
      if (mayHaveGone) this.within(directory, (fd) => this.#reconcile(directory, fd, name));
      yield;
    }
  }

  /**
   * The same, but only for which names there are, and only if the directory may have changed since that was last done.
   */
  *scanNames(directory: Node): Steps {
    const { ctime } = this.stat(directory);
    const before = this.#scannedAt.get(directory);
    if (before && isSameTime(before, ctime)) return;
    const isSettled = Date.now() / 1000 - ctime.sec > SETTLED_SECONDS;
    yield* this.scan(directory, true);
    if (isSettled) this.#scannedAt.set(directory, ctime);
  }

  /** Reads everything below a directory again. A directory that cannot be read is left as it was. */
  *scanAll(top: Node): Steps {
    let passed = 0;
    // Depth first, so that a directory's parent is still open.
    for (let directory, stack = [top]; (directory = stack.pop());) {
      try {
        yield* this.scan(directory);
      } catch (error) {
        if (!(error instanceof SystemError) || !(this.#foreign || hasCode(error, "EACCES", "ESTALE"))) throw error;
      }
      for (const node of directory.children!.values()) {
        if (node.children) stack.push(node);
        if (++passed % NAMES_PER_STEP === 0) yield;
      }
    }
  }

  /** The top-level directory that a directory is, or lies in. */
  topOf(directory: Node): Node | undefined {
    let at: Node | undefined = directory;
    while (at && at.links[0]?.parent !== this.root) at = at.links[0]?.parent;
    return at;
  }

  /** A path from the root, for messages. Undefined if it has no name there. */
  pathOf(node: Node): string | undefined {
    let path = "";
    for (let at = node; at !== this.root; at = at.links[0]!.parent) {
      if (at.links.length === 0) return undefined;
      path = `/${at.links[0]!.name}${path}`;
    }
    return path || "/";
  }
}
