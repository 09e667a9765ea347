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
import type { Quotas } from "./quotas.ts";

type Needs = Pick<
  Volume,
  "backingFiles" | "lifetimes" | "options" | "owners" | "tenants" | "session" | "store" | "tree"
>;

/** Creates a name in the directory that it is given, and may give a descriptor of the new file. */
type Make = (directory: number) => number | void;

/**
 * Changes to directories. The kernel has checked the permissions. A replayed request may find its work done, and then
 * succeeds.
 */
export class Namespace {
  readonly #volume: Needs;
  readonly #space: Space;
  readonly #quotas: Quotas;
  readonly #makers: Makers;
  /** The inode that a rename in progress moves, if the old name gets another. Doing that twice would undo it. */
  readonly #exchanging: number;

  constructor(volume: Needs, space: Space, quotas: Quotas, makers: Makers) {
    this.#quotas = quotas;
    this.#makers = makers;
    this.#volume = volume;
    this.#space = space;
    this.#exchanging = volume.session.record("namespace").exchanging;
  }

  /** `home` is the directory whose quota and default ACL apply, and `pages` what the new file takes at once. */
  make(parent: Node, name: string, caller: Caller, make: Make, { home = parent, pages = 0 } = {}): Node {
    const existing = caller.replayed ? this.#volume.tree.child(parent, name) : undefined;
    if (!existing) this.#space.claimName(home, name, pages, caller);
    const maker = this.#makers.of(caller);
    const node = this.#finishMaking(existing, parent, name, caller, make);
    if (maker) node.maker = maker;
    if (home !== parent) this.#volume.tenants.assign(node, this.#volume.tenants.above(home)?.id ?? 0);
    if (node.tenant !== 0 && home.attributeBytes > 0) this.#space.measureAttributes(node);
    return node;
  }

  #finishMaking(node: Node | undefined, parent: Node, name: string, caller: Caller, make: Make): Node {
    const volume = this.#volume;
    const { tree } = volume;
    if (!node) {
      node = tree.within(parent, (directory) => {
        const fd = volume.owners.creatingAs(caller, () => make(directory));
        const stat = typeof fd === "number" ? fstat(fd) : statAt(directory, name);
        if (!stat) throw stale();
        const made = tree.adopt(parent, name, stat);
        if (typeof fd === "number") volume.backingFiles.keep(made, fd);
        return made;
      });
    }
    if (volume.owners.areRecorded) node.owner = this.#ownerIn(parent, caller);
    const { file_mode } = volume.options;
    if (file_mode !== undefined && node.type === S.IFREG) {
      node.hasFixedMode = true;
      tree.holding(node, (fd) => chmod(fd, file_mode));
      tree.stat(node);
    }
    return node;
  }

  #ownerIn(parent: Node, caller: Caller): Owner {
    const directory = this.#volume.tree.stat(parent);
    const inherited = (this.#volume.owners.areRecorded ? parent.owner : directory).gid;
    return { uid: caller.uid, gid: directory.mode & S.ISGID ? inherited : caller.gid };
  }

  create(parent: Node, name: string, mode: number, caller: Caller): Node {
    const flags = O.RDWR | O.CREAT | O.EXCL;
    return this.make(parent, name, caller, (directory) => openAt(directory, name, flags, mode & S.PERMISSIONS));
  }

  /** O_TMPFILE. It is made in its parent if the store can do that, so that it inherits a default ACL. */
  createUnnamed(parent: Node, mode: number, caller: Caller): Node {
    const { tree, lifetimes: { trash } } = this.#volume;
    const [name, permissions] = [`t${randomToken()}`, mode & S.PERMISSIONS];
    return this.make(trash, name, { ...caller, ...this.#ownerIn(parent, caller) }, (directory) => {
      const fd = attempt(
        () => tree.within(parent, (home) => openAt(home, ".", O.RDWR | O.TMPFILE, permissions)),
        "ENOTSUP",
      );
      if (fd === undefined) return openAt(directory, name, O.RDWR | O.CREAT | O.EXCL, permissions);
      withFd(fd, () => linkFd(fd, directory, name));
    }, { home: parent });
  }

  link(node: Node, parent: Node, name: string, caller: Caller): void {
    const volume = this.#volume;
    const { tree } = volume;
    if (caller.replayed && tree.child(parent, name) === node) return;
    this.#quotas.checkMove(node, undefined, parent);
    if (!volume.lifetimes.trashLink(node)) this.#space.claimName(parent, name, 0, caller);
    tree.holding(node, (fd) => tree.within(parent, (directory) => linkFd(fd, directory, name)));
    tree.attach(parent, name, node);
    volume.lifetimes.leaveTrash(node);
  }

  /** In a store of the mount's own an unlink cannot fail, so it is left to be done while the caller wakes up. */
  remove(parent: Node, name: string, isDirectory: boolean, caller: Caller): Remainder | undefined {
    const volume = this.#volume;
    const node = volume.tree.child(parent, name);
    if (!node && caller.replayed) return;
    if (!node) throw new SystemError("ENOENT");
    if (!node.children?.size) this.#makers.checkRemoval([node], isDirectory ? "rmdir" : "unlink", caller);
    const work = () => {
      volume.lifetimes.unlink(node, parent, name, isDirectory);
      volume.lifetimes.collectSoon(node);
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
    this.#quotas.checkMove(source, from, to);
    if (exchanges && target) this.#quotas.checkMove(target, to, from);
    if (leavesWhiteout) this.#space.claimName(from, fromName, 0, caller);
    // A directory that is replaced has to be empty.
    const takesTargetsName = target && (exchanges || !target.children?.size);
    this.#makers.checkRemoval(takesTargetsName ? [source, target] : [source], "rename", caller);
    this.#noteExchange(refillsName ? source.ino : 0);
    tree.within(from, (fromFd) =>
      tree.within(to, (toFd) => {
        // A file that this user may not link is merely replaced.
        if (target && (flags & ~RENAME.WHITEOUT) === 0 && volume.lifetimes.needsTrash(target)) {
          attempt(() => volume.lifetimes.enterTrash(target, toFd, toName, true), "EPERM");
        }
        try {
          const move = () => renameAt(fromFd, fromName, toFd, toName, flags);
          tree.removing(
            exchanges ? undefined : target,
            leavesWhiteout ? () => volume.owners.creatingAs(caller, move) : move,
          );
        } catch (error) {
          if (target) {
            volume.lifetimes.leaveTrash(target);
          }
          throw error;
        }
      }));
    tree.detach(from, fromName);
    tree.attach(to, toName, source);
    if (exchanges) tree.attach(from, fromName, target!);
    else if (target) volume.lifetimes.collect(target);
    if (leavesWhiteout) this.#finishMaking(undefined, from, fromName, caller, () => {});
  }

  /** The note outlasts a roll-back, and goes when the request has been answered. */
  #noteExchange(ino: number): void {
    this.#volume.session.cells[this.#exchanging] = ino;
  }

  settle(): void {
    this.#noteExchange(0);
  }
}
