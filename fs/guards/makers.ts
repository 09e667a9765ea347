/**
 * An object's maker is the program that created it: the topmost ancestor of the creating process that runs the same
 * executable. It runs while that process does, and that process's descendants act as the maker.
 */
import { executableOf, hasExited, lineageOf, type ProcessIdentity } from "../../sys/process/lineage.ts";
import { S } from "../../sys/runtime/constants.ts";
import type { Reason } from "../../vm/rules/errors.ts";
import { below, type Node } from "../state/node.ts";
import type { Caller, NodeId } from "../state/requests.ts";
import { Volume } from "../state/volume.ts";

/** The maker of an object whose creator could not be seen, as from another pid namespace. */
const UNSEEN: ProcessIdentity = { pid: -1, start: 0 };

const NOT_THE_MAKER: Reason = {
  name: "unlink=maker",
  errno: "EPERM",
  manual: "mmapfs",
  when: "the program that made it is still running; the mount's owner can use `mmapfs rm`",
};

function makerFrom(thread: number): ProcessIdentity {
  let [maker, executable]: [ProcessIdentity, string | undefined] = [UNSEEN, undefined];
  for (const ancestor of lineageOf(thread)) {
    const own = executableOf(ancestor.pid);
    if (own === undefined || own !== (executable ??= own)) break;
    maker = ancestor;
  }
  return maker;
}

export class Makers {
  readonly #volume: Volume;
  /** The control file whose opener may remove anything. */
  override: NodeId | undefined;

  constructor(volume: Volume) {
    this.#volume = volume;
  }

  /** It costs nothing unless an option needs it. */
  record(node: Node, caller: Caller): void {
    const { unlink, orphans } = this.#volume.options;
    if (node.type === S.IFREG && (unlink === "maker" || orphans === "reap-exited")) node.maker = makerFrom(caller.pid);
  }

  /** Only if that is known. */
  hasExited({ maker }: Node): boolean {
    return maker.pid > 0 && hasExited(maker);
  }

  #mayRemove(maker: ProcessIdentity, caller: Caller): boolean {
    // Whoever can be seen is not an unseen maker. Among the unseen, it cannot be told who is.
    if (maker.pid === UNSEEN.pid) return makerFrom(caller.pid) === UNSEEN;
    return hasExited(maker) ||
      [...lineageOf(caller.pid)].some(({ pid, start }) => pid === maker.pid && start === maker.start);
  }

  #overrides(caller: Caller): boolean {
    return this.#volume.handles.all().some(({ node, pid, uid }) =>
      node === this.override && pid === caller.pid && uid === caller.uid
    );
  }

  /** Throws unless `caller` may take a name from `top`. For a directory, that is from every object below it. */
  checkRemoval(top: Node, call: string, caller: Caller): void {
    const volume = this.#volume;
    if (volume.options.unlink !== "maker") return;
    const allowed = new Set<string>();
    for (const node of below(top)) {
      const { maker } = node;
      if (maker.pid === 0 || node.isExempt || allowed.has(`${maker.pid} ${maker.start}`)) continue;
      if (!this.#mayRemove(maker, caller)) {
        if (this.#overrides(caller)) return;
        throw volume.events.refuse(caller, volume.nameOf(node), call, NOT_THE_MAKER);
      }
      allowed.add(`${maker.pid} ${maker.start}`);
    }
  }
}
