/**
 * Decides how the kernel serves each open file. That choice is what enforces the rules on programs that know nothing of
 * mmapfs.
 */
import { attempt } from "../../sys/base/errno.ts";
import { isVisible } from "../../sys/process/proc.ts";
import { O } from "../../sys/runtime/constants.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import { barsWriting } from "../../vm/rules/policy.ts";
import type { MapWatch } from "../guards/map_watch.ts";
import { limitsSizes } from "../options/definitions.ts";
import type { Handle } from "../state/handles.ts";
import type { Node } from "../state/node.ts";
import { type Caller, IO_MODE, type IoMode, type Opened } from "../state/requests.ts";
import type { Volume } from "../state/volume.ts";

type Needs = Pick<
  Volume,
  | "backingFiles"
  | "events"
  | "handles"
  | "kernel"
  | "lifetimes"
  | "nameOf"
  | "options"
  | "profile"
  | "store"
  | "tenants"
  | "tree"
>;

const HIDES_MAPPINGS: Reason = {
  name: "freeze",
  errno: "EPERM",
  manual: "mmapfs",
  when: "O_NOATIME would hide a first mapping; open without it",
};
const CANNOT_BIND: Reason = {
  name: "qshrmemctl",
  errno: "EBUSY",
  manual: "mmapfs",
  when: "a reader has it open in passthrough, so a writer could not be kept from mapping it",
};

/** Whether a program without a client library could map it writable, although that is barred. */
const escapesRule = (handle: Handle) =>
  handle.isPassthrough ? handle.writable || handle.qshrmemctl === 1 : handle.mode === IO_MODE.CACHED && handle.writable;

export class OpenFiles {
  /** The files that are open through the page cache. */
  readonly cached = new Set<Node>();
  readonly #volume: Needs;
  readonly #watch: MapWatch;
  /** The file that a mapping of a node maps at the same offsets. Some pools have none. */
  readonly #mappableAs: (node: Node) => Node | undefined;

  constructor(volume: Needs, watch: MapWatch, mappableAs: (node: Node) => Node | undefined) {
    this.#volume = volume;
    this.#watch = watch;
    this.#mappableAs = mappableAs;
  }

  /** Counts an open file that an earlier server opened. */
  restore(node: Node, handle: Handle): void {
    this.#count(node, handle, 1);
    node.mayBeCached = true;
  }

  #count(node: Node, handle: Handle, step: 1 | -1): void {
    const { options } = this.#volume;
    // fuse-native names no caller, and says so at start-up.
    if (step === 1 && handle.mode === IO_MODE.CACHED && options.driver === "native" && this.#watch.cares(node)) {
      handle.isUnseen = !isVisible(handle.pid);
    }
    if (handle.isUnseen) node.unseenOpens += step;
    if (handle.mode === IO_MODE.CACHED && handle.writable) node.cachedWriters += step;
    if (handle.writesUnseen) {
      node.unseenWriters += step;
      this.#volume.tenants.unbound[node.unseenWriters > 0 ? "add" : "delete"](node);
    }
    node.opens += step;
    if (handle.isPassthrough) node.passthroughOpens += step;
    if (escapesRule(handle)) node.unboundOpens += step;
    if (handle.mode !== IO_MODE.CACHED) return;
    node.cachedOpens += step;
    if (node.cachedOpens > 0) this.cached.add(node);
    else this.cached.delete(node);
  }

  get #barsWriters(): boolean {
    return barsWriting({ sharesFile: true, writable: true, qshrmemctl: this.#volume.options.qshrmemctl });
  }

  /** A subdirectory may be given a quota at any time. In the root, only the store's own size is a limit. */
  #needsToSeeWrites(node: Node): boolean {
    const { options, store, tree } = this.#volume;
    return store !== "tmpfs" || limitsSizes(options) ||
      node.pool !== undefined || node.links.length > 2 || node.links.some(({ parent }) => parent !== tree.root);
  }

  /** The kernel lets a file be open in passthrough or through its cache, never both. */
  #choose(node: Node, flags: number, caller: Caller): IoMode {
    const { kernel, backingFiles, options } = this.#volume;
    const writes = (flags & O.ACCMODE) !== O.RDONLY;
    const backing = this.#mappableAs(node);
    const passthrough =
      (writes && this.#needsToSeeWrites(node)) || backing !== node || this.#volume.profile.rules.read ||
        this.#watch.awaitsFirstMap(node)
        ? IO_MODE.PASSTHROUGH
        : IO_MODE.PASSTHROUGH_ALL;
    if (node.passthroughOpens > 0) {
      if (writes && this.#barsWriters) this.#admitUnboundWriter(node, caller);
      return passthrough;
    }
    if (!backing || (writes && this.#barsWriters)) return IO_MODE.UNCACHED;
    if (node.cachedOpens > 0) return IO_MODE.CACHED;
    // A server of release 0.2.0 may have let a client map the backing file, whose pages the cache would not show.
    if (kernel.noPassthrough !== undefined && node.exposed && backingFiles.isReferenced(node)) return IO_MODE.UNCACHED;
    // While writers are barred, a reader takes passthrough only to see what others write to the backing file.
    const wantsPassthrough = !this.#barsWriters || options.ro || backingFiles.isReferenced(backing);
    if (kernel.noPassthrough === undefined && wantsPassthrough) return passthrough;
    return backing === node ? IO_MODE.CACHED : IO_MODE.UNCACHED;
  }

  /** Only an object that `set` has named may be opened beyond the rule's reach. */
  #admitUnboundWriter(node: Node, caller: Caller): void {
    const { events } = this.#volume;
    const name = this.#volume.nameOf(node);
    if (node.unboundOpens === 0) throw events.refuse(caller, name, "open", CANNOT_BIND);
    events.note(
      caller,
      name,
      "open",
      "qshrmemctl",
      "not enforced without a client library: it has been open since before the change",
    );
  }

  /** Whether a program without a client library can still make a writable mapping of it, although that is barred. */
  isUnbound(node: Node): boolean {
    return node.unboundOpens > 0 && this.#barsWriters;
  }

  /** Refuses O_NOATIME on a file that is yet to be made, so that the refusal leaves nothing. */
  checkNoAtime(name: string, caller: Caller): void {
    const { options, kernel, events } = this.#volume;
    const isWatched = options.freeze !== "off" && kernel.noPassthrough === undefined && !this.#barsWriters;
    if (isWatched) throw events.refuse(caller, name, "open", HIDES_MAPPINGS);
  }

  open(node: Node, flags: number, caller: Caller): Opened {
    const { backingFiles, events, handles, kernel, options } = this.#volume;
    backingFiles.of(node);
    const mode = this.#choose(node, flags, caller);
    const keepsCache = node.cachedOpens > 0;
    node.mayBeCached &&= keepsCache;
    if (mode === IO_MODE.PASSTHROUGH || mode === IO_MODE.PASSTHROUGH_ALL) {
      if (flags & O.NOATIME && this.#watch.awaitsFirstMap(node)) {
        throw events.refuse(caller, this.#volume.nameOf(node), "open", HIDES_MAPPINGS);
      }
      if (this.#watch.cares(node)) this.#watch.begin(node);
      if (node.backingId === 0) {
        const backing = this.#mappableAs(node)!;
        backing.expose();
        node.backingId = kernel.registerBacking(backingFiles.of(backing));
      }
    }
    const handle = handles.add(node.id, mode, flags, caller, options.qshrmemctl);
    this.#count(node, handle, 1);
    return { handle: handle.id, mode, backingId: handle.isPassthrough ? node.backingId : 0, keepsCache };
  }

  release(node: Node, handle: Handle): void {
    const volume = this.#volume;
    volume.handles.remove(handle);
    this.#count(node, handle, -1);
    // It may have become large, and must then be freed on another thread.
    if (handle.writesUnseen) attempt(() => volume.tree.stat(node));
    if (handle.isPassthrough && node.passthroughOpens === 0) attempt(() => this.#watch.stop(node), "ESTALE");
    volume.lifetimes.collectSoon(node);
  }
}
