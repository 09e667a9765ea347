/**
 * An object's maker is the program that created it: the topmost ancestor of the creating process that runs the same
 * executable. It runs while that process does, and that process's descendants act as the maker.
 */
import { executableOf, hasExited, lineageOf, type ProcessIdentity } from "../../sys/process/lineage.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import { Exits } from "../state/exits.ts";
import { below, type Node } from "../state/node.ts";
import type { Caller, NodeId } from "../state/requests.ts";
import type { Volume } from "../state/volume.ts";
import { Lookups } from "../state/waiting.ts";

type Needs = Pick<Volume, "events" | "handles" | "kernel" | "nameOf" | "options">;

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
  /** Which of some makers keeps a thread from removing its objects, or -1. */
  readonly #objections = new Lookups<string, number>();
  /** The control file whose opener may remove anything. */
  override: NodeId | undefined;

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

  #overrides(caller: Caller): boolean {
    return this.#volume.handles.all().some(({ node, pid, uid }) =>
      node === this.override && pid === caller.pid && uid === caller.uid
    );
  }

  /** Throws unless `caller` may take a name from each of `tops`, and from everything below a directory. */
  checkRemoval(tops: readonly Node[], call: string, caller: Caller): void {
    const volume = this.#volume;
    if (volume.options.unlink !== "maker") return;
    const guarded = tops.flatMap((top) => [...below(top)]).filter((node) => node.maker.pid !== 0 && !node.isExempt);
    const byMaker = new Map(guarded.map((node) => [keyOf(node.maker), node]));
    if (byMaker.size === 0) return;
    const [nodes, makers] = [[...byMaker.values()], [...byMaker.values()].map(({ maker }) => maker)];
    const objection = this.#objections.get([caller.pid, ...byMaker.keys()].join(), async () => {
      for (const [index, maker] of makers.entries()) if (!await mayRemove(maker, caller.pid)) return index;
      return -1;
    });
    if (objection < 0 || this.#overrides(caller)) return;
    throw volume.events.refuse(caller, volume.nameOf(nodes[objection]!), call, NOT_THE_MAKER);
  }
}
