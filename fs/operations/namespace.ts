import { attempt, SystemError } from "../../sys/base/errno.ts";
import { chmod } from "../../sys/files/attributes.ts";
import { openAt, withFd } from "../../sys/files/io.ts";
import { linkFd, renameAt } from "../../sys/files/names.ts";
import { fstat, statAt } from "../../sys/files/stat.ts";
import { type Owner, randomToken } from "../../sys/process/identity.ts";
import { O, RENAME, S } from "../../sys/runtime/constants.ts";
import { Makers } from "../guards/makers.ts";
import type { Node } from "../state/node.ts";
import type { Caller, Remainder } from "../state/requests.ts";
import type { Space } from "../state/space.ts";
import { stale } from "../state/tree.ts";
import type { Volume } from "../state/volume.ts";

/**
 * Changes to directories. The kernel has checked the permissions. A replayed request may find its work done, and then
 * succeeds.
 */
export class Namespace {
  readonly #volume: Volume;
  readonly #space: Space;
  readonly #makers: Makers;
  /** The inode that a rename in progress moves, if the old name gets another. Doing that twice would undo it. */
  readonly #exchanging: number;

  constructor(volume: Volume, space: Space, makers: Makers) {
    this.#makers = makers;
    this.#volume = volume;
    this.#space = space;
    this.#exchanging = volume.session.record("namespace").exchanging;
  }

  /** `make` creates the name in the directory that it is given, and may give a descriptor of the new file. */
  make(parent: Node, name: string, caller: Caller, make: (directory: number) => number | void, claims = true): Node {
    const volume = this.#volume;
    const { tree } = volume;
    let node = caller.replayed ? tree.child(parent, name) : undefined;
    if (!node) {
      if (claims) this.#space.claimInode(name, caller);
      node = tree.within(parent, (directory) => {
        const fd = volume.creatingAs(caller, () => make(directory));
        const stat = typeof fd === "number" ? fstat(fd) : statAt(directory, name);
        if (!stat) throw stale();
        const made = tree.adopt(parent, name, stat);
        if (typeof fd === "number") volume.backingFiles.keep(made, fd);
        return made;
      });
    }
    if (volume.recordsOwners) node.owner = this.#ownerIn(parent, caller);
    this.#makers.record(node, caller);
    const { file_mode } = volume.options;
    if (file_mode !== undefined && node.type === S.IFREG) {
      node.hasFixedMode = true;
      tree.holding(node, (fd) => chmod(fd, file_mode));
      tree.stat(node);
    }
    return node;
  }

  /** A file that left its quota, or came under one, by a new name would make that quota meaningless. */
  #checkSameQuota(node: Node, from: Node | undefined, to: Node): void {
    const { placement, tree } = this.#volume;
    const staysBounded = node.quota === 0 || to === tree.root;
    if (!staysBounded || placement.tenantOf(from ?? node) !== placement.tenantOf(to)) throw new SystemError("EXDEV");
  }

  #ownerIn(parent: Node, caller: Caller): Owner {
    const directory = this.#volume.tree.stat(parent);
    const inherited = (this.#volume.recordsOwners ? parent.owner : directory).gid;
    return { uid: caller.uid, gid: directory.mode & S.ISGID ? inherited : caller.gid };
  }

  create(parent: Node, name: string, mode: number, caller: Caller): Node {
    const flags = O.RDWR | O.CREAT | O.EXCL;
    return this.make(parent, name, caller, (directory) => openAt(directory, name, flags, mode & S.PERMISSIONS));
  }

  /** O_TMPFILE. It is made in its parent if the store can do that, so that it inherits a default ACL. */
  createUnnamed(parent: Node, mode: number, caller: Caller): Node {
    const { limbo, tree } = this.#volume;
    const [name, permissions] = [`t${randomToken()}`, mode & S.PERMISSIONS];
    const node = this.make(limbo, name, { ...caller, ...this.#ownerIn(parent, caller) }, (directory) => {
      const fd = attempt(
        () => tree.within(parent, (home) => openAt(home, ".", O.RDWR | O.TMPFILE, permissions)),
        "ENOTSUP",
      );
      if (fd === undefined) return openAt(directory, name, O.RDWR | O.CREAT | O.EXCL, permissions);
      withFd(fd, () => linkFd(fd, directory, name));
    });
    this.#volume.placement.assign(node, parent.tenant);
    return node;
  }

  link(node: Node, parent: Node, name: string, caller: Caller): void {
    const volume = this.#volume;
    const { tree } = volume;
    if (caller.replayed && tree.child(parent, name) === node) return;
    this.#checkSameQuota(node, undefined, parent);
    if (!volume.limboLink(node)) this.#space.claimInode(name, caller);
    tree.holding(node, (fd) => tree.within(parent, (directory) => linkFd(fd, directory, name)));
    tree.attach(parent, name, node);
    volume.leaveLimbo(node);
  }

  /** In a store of the mount's own an unlink cannot fail, so it is left to be done while the caller wakes up. */
  remove(parent: Node, name: string, isDirectory: boolean, caller: Caller): Remainder | undefined {
    const volume = this.#volume;
    const node = volume.tree.child(parent, name);
    if (!node && caller.replayed) return;
    if (!node) throw new SystemError("ENOENT");
    if (!isDirectory) this.#makers.checkRemoval(node, "unlink", caller);
    const work = () => {
      volume.unlink(node, parent, name, isDirectory);
      volume.collectSoon(node);
    };
    if (volume.store === "tmpfs" && !isDirectory && !node.children) return work;
    work();
  }

  rename(from: Node, fromName: string, to: Node, toName: string, flags: number, caller: Caller): void {
    const volume = this.#volume;
    const { tree, session } = volume;
    if (flags & ~(RENAME.NOREPLACE | RENAME.EXCHANGE | RENAME.WHITEOUT)) throw new SystemError("EINVAL");
    const [source, target] = [tree.child(from, fromName), tree.child(to, toName)];
    const exchanges = (flags & RENAME.EXCHANGE) !== 0;
    const leavesWhiteout = (flags & RENAME.WHITEOUT) !== 0;
    const refillsName = exchanges || leavesWhiteout;
    if (caller.replayed && (refillsName ? session.get(this.#exchanging) === target?.ino : !source)) return;
    if (!source) throw new SystemError("ENOENT");
    if (source === target && !(flags & RENAME.NOREPLACE)) return;
    this.#checkSameQuota(source, from, to);
    if (exchanges && target) this.#checkSameQuota(target, to, from);
    this.#makers.checkRemoval(source, "rename", caller);
    // A directory that is replaced has to be empty.
    if (target && (exchanges || !target.children)) this.#makers.checkRemoval(target, "rename over it", caller);
    if (leavesWhiteout) this.#space.claimInode(fromName, caller);
    this.#noteExchange(refillsName ? source.ino : 0);
    tree.within(from, (fromFd) =>
      tree.within(to, (toFd) => {
        // A file that this user may not link is merely replaced.
        if (target && (flags & ~RENAME.WHITEOUT) === 0 && volume.needsLimbo(target)) {
          attempt(() => volume.enterLimbo(target, toFd, toName, true), "EPERM");
        }
        try {
          const move = () => renameAt(fromFd, fromName, toFd, toName, flags);
          tree.removing(exchanges ? undefined : target, leavesWhiteout ? () => volume.creatingAs(caller, move) : move);
        } catch (error) {
          if (target) {
            volume.leaveLimbo(target);
          }
          throw error;
        }
      }));
    tree.detach(from, fromName);
    tree.attach(to, toName, source);
    if (exchanges) tree.attach(from, fromName, target!);
    else if (target) volume.collect(target);
    if (leavesWhiteout) this.make(from, fromName, { ...caller, replayed: false }, () => {}, false);
  }

  /** The note outlasts a roll-back, and goes when the request has been answered. */
  #noteExchange(ino: number): void {
    this.#volume.session.cells[this.#exchanging] = ino;
  }

  settle(): void {
    this.#noteExchange(0);
  }
}
