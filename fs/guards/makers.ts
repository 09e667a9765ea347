/**
 * An object's maker is the program that created it: the topmost ancestor of the creating process that runs the same
 * executable. It runs while that process does, and that process's descendants act as the maker.
 */
import { executableOf, hasExited, lineageOf, type ProcessIdentity } from "../../sys/process/lineage.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import { Exits } from "../state/exits.ts";
import type { Handle } from "../state/handles.ts";
import { below, type Node } from "../state/node.ts";
import type { Caller, NodeId } from "../state/requests.ts";
import type { Volume } from "../state/volume.ts";
import { Lookups, type Steps } from "../state/waiting.ts";

type Needs = Pick<Volume, "events" | "exemptions" | "handles" | "kernel" | "nameOf" | "options" | "tasks">;

/** The maker of an object whose creator could not be seen, as from another pid namespace. */
const UNSEEN: ProcessIdentity = { pid: -1, start: 0 };

const NOT_THE_MAKER: Reason = {
  name: "unlink=maker",
  errno: "EPERM",
  manual: "mmapfs",
  when: "the program that made it is still running; the mount's owner can use `mmapfs rm`",
};

const keyOf = ({ pid, start }: ProcessIdentity) => `${pid} ${start}`;

async function makerFrom(thread: number): Promise<ProcessIdentity> {
  let [maker, executable]: [ProcessIdentity, string | undefined] = [UNSEEN, undefined];
  for await (const ancestor of lineageOf(thread)) {
    const own = executableOf(ancestor.pid);
    if (own === undefined || own !== (executable ??= own)) break;
    maker = ancestor;
  }
  return maker;
}

async function mayRemove(maker: ProcessIdentity, thread: number): Promise<boolean> {
  // A caller in this pid namespace cannot be a maker from outside it. Callers outside it cannot be told apart.
  if (maker.pid === UNSEEN.pid) return await makerFrom(thread) === UNSEEN;
  for await (const ancestor of lineageOf(thread)) if (keyOf(ancestor) === keyOf(maker)) return true;
  return await hasExited(maker);
}

export class Makers {
  readonly #volume: Needs;
  readonly #exits: Exits;
  readonly #ofThreads = new Lookups<number, ProcessIdentity>();
  /** A file whose maker keeps a thread from removing it, if there is one. */
  readonly #objections = new Lookups<string, Node | undefined>();
  #overrideFile: NodeId | undefined;
  readonly #overrides = new Set<Handle>();

  constructor(volume: Needs) {
    this.#volume = volume;
    this.#exits = new Exits(volume.kernel);
  }

  /** The maker of what `caller` makes, if an option needs that. It postpones the request, so call it first. */
  of(caller: Caller): ProcessIdentity | undefined {
    const { unlink, orphans } = this.#volume.options;
    if (unlink !== "maker" && orphans !== "reap-exited") return undefined;
    return this.#ofThreads.get(caller.pid, () => makerFrom(caller.pid));
  }

  /** Only if that is known. */
  hasExited({ maker }: Node): boolean {
    return maker.pid > 0 && this.#exits.has(maker);
  }

  /** Call with the control file whose opener may remove anything. */
  watchOverrides(id: NodeId): void {
    this.#overrideFile = id;
    for (const handle of this.#volume.handles.all()) this.opened(handle);
  }

  /** Call for each open of a control file, and for its release. */
  opened(handle: Handle): void {
    if (handle.node === this.#overrideFile) this.#overrides.add(handle);
  }

  released(handle: Handle): void {
    this.#overrides.delete(handle);
  }

  #isGuarded(node: Node): boolean {
    return node.maker.pid !== 0 && !this.#volume.exemptions.has(node);
  }

  /** One guarded file for each maker. */
  *#gather(tops: readonly Node[], byMaker: Map<string, Node>): Steps {
    const linked = new Set<Node>();
    for (const top of tops) {
      for (const node of below(top)) {
        if (!linked.has(node) && this.#isGuarded(node)) byMaker.set(keyOf(node.maker), node);
        if (node.links.length > 1) linked.add(node);
        yield;
      }
    }
  }

  /** Throws unless `caller` may take a name from each of `tops`, and from everything below a directory. */
  checkRemoval(tops: readonly Node[], call: string, caller: Caller): void {
    const volume = this.#volume;
    if (volume.options.unlink !== "maker" || !tops.some((top) => top.children?.size || this.#isGuarded(top))) return;
    // The caller's buffer goes on to other requests.
    const { pid, uid } = caller;
    const objection = this.#objections.get([pid, ...tops.map(({ id }) => id)].join(), async () => {
      const byMaker = new Map<string, Node>();
      await volume.tasks.begin(this.#gather(tops, byMaker))?.woken();
      for (const [node, maker] of Array.from(byMaker.values(), (node) => [node, node.maker] as const)) {
        if (!await mayRemove(maker, pid)) return node;
      }
    });
    if (!objection || [...this.#overrides].some((handle) => handle.pid === pid && handle.uid === uid)) return;
    throw volume.events.refuse(caller, volume.nameOf(objection), call, NOT_THE_MAKER);
  }
}
