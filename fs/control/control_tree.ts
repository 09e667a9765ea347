/** The shape of `.mmapfs`. The kernel keeps its ids from one server to the next, so a new file is added last. */
import {
  CALL_FILE,
  CONTROL,
  GRANT_PREFIX,
  POOL_MEMORY,
  POOLS_DIRECTORY,
  TYPED_DIRECTORY,
} from "../../shm/protocol/layout.ts";
import { S } from "../../sys/runtime/constants.ts";
import { parentOf } from "../../vm/pools/pools.ts";
import { optionLines, splitOptionLines } from "../options/option_text.ts";
import { capacity, invalid } from "../options/values.ts";
import type { Node } from "../state/node.ts";
import type { Caller, NodeId } from "../state/requests.ts";
import type { Steps } from "../state/waiting.ts";
import type { Subsystems } from "../subsystems.ts";
import * as documents from "./documents.ts";

/** Above every node of the store, and within the 32 bits that fuse-native has for an inode number. */
export const FIRST_CONTROL_ID = 0xfff00000;

interface Behaviour {
  readonly children?: Map<string, ControlNode | Node>;
  /** Finds names that are not listed. */
  readonly find?: (name: string) => Node | undefined;
  readonly target?: string;
  readonly read?: (caller: Caller) => string | Steps<string>;
  readonly write?: (text: string, caller: Caller) => void;
}

export interface ControlNode extends Behaviour {
  readonly name: string;
  readonly id: NodeId;
  readonly ino: number;
  readonly type: number;
  readonly permissions: number;
}

const json = (value: unknown) => `${JSON.stringify(value)}\n`;

const ITEMS_PER_STEP = 256;

/** JSON.stringify, for a list that may be long. */
function* jsonOfList(items: readonly unknown[]): Steps<string> {
  const parts: string[] = [];
  for (let at = 0; at < items.length; at += ITEMS_PER_STEP) {
    yield void parts.push(JSON.stringify(items.slice(at, at + ITEMS_PER_STEP)).slice(1, -1));
  }
  return `[${parts.join()}]`;
}

function* listOf(gather: Steps<unknown[]>): Steps<string> {
  return `${yield* jsonOfList(yield* gather)}\n`;
}

/** The root is the first. */
export function buildControlTree(subsystems: Subsystems): ControlNode[] {
  const nodes: ControlNode[] = [];
  const add = (parent: ControlNode | undefined, name: string, mode: number, behaviour: Behaviour) => {
    const id = FIRST_CONTROL_ID + nodes.length;
    const node = { ...behaviour, name, id, ino: id, type: mode & S.IFMT, permissions: mode & S.PERMISSIONS };
    nodes.push(node);
    parent?.children?.set(name, node);
    return node;
  };
  const directory = (parent: ControlNode | undefined, name: string, find?: Behaviour["find"]) =>
    add(parent, name, S.IFDIR | 0o555, { children: new Map(), find });
  const file = (
    parent: ControlNode,
    name: string,
    read: Behaviour["read"],
    permissions = 0o444,
    write?: Behaviour["write"],
  ) => add(parent, name, S.IFREG | permissions, { read, write });

  const root = directory(undefined, "");
  file(
    root,
    "options",
    () => optionLines(subsystems.volume.options),
    0o644,
    (text) => subsystems.liveOptions.change(splitOptionLines(text)),
  );
  file(root, "stats", () => json(documents.stats(subsystems)));
  file(root, "metrics", (caller) => documents.metrics(subsystems, caller));
  file(
    root,
    "events",
    (caller) => subsystems.volume.events.lines(subsystems.isPrivileged(caller) ? undefined : caller.uid),
  );
  file(root, "last-event", () => json(subsystems.volume.events.latest));
  file(root, "frozen", (caller) => listOf(documents.frozen(subsystems, caller)));
  file(root, "unbound", (caller) => listOf(documents.unbound(subsystems, caller)));
  file(root, CALL_FILE, undefined);
  const typed = directory(root, TYPED_DIRECTORY, (name) => {
    const granted = subsystems.grants.objectNamed(name);
    return granted === undefined ? subsystems.pools.lookup(name) : subsystems.volume.tree.get(granted);
  });
  // A name that the kernel still caches would keep an unlinked object's memory.
  subsystems.grants.whenUsedUp = (secret) => void subsystems.volume.kernel.expireName(typed.id, GRANT_PREFIX + secret);
  const pools = directory(root, POOLS_DIRECTORY);
  const homes = new Map([["", pools]]);
  for (const pool of subsystems.pools.pools.all) {
    const home = directory(homes.get(parentOf(pool.name)), pool.name.split("/").at(-1)!);
    homes.set(pool.name, home);
    home.children!.set(POOL_MEMORY, subsystems.pools.fileOf(pool.name));
    file(home, "info", function* (caller) {
      const { freeRuns, allocations, ...rest } = yield* documents.poolInfo(subsystems, pool, caller);
      const lists = `"freeRuns":${yield* jsonOfList(freeRuns)},"allocations":${yield* jsonOfList(allocations)}`;
      return `${JSON.stringify(rest).slice(0, -1)},${lists}}\n`;
    });
  }
  for (const { name, ports } of subsystems.volume.options.pools) {
    for (const port of ports) add(pools, port, S.IFLNK | 0o777, { target: name });
  }
  file(root, "quotas", (caller) => json(documents.quotas(subsystems, caller)), 0o644, (text, caller) => {
    const [, size, name] = /^(\S+) ([^/]+?)\n?$/s.exec(text) ?? [];
    if (name === undefined || [".", "..", CONTROL].includes(name)) {
      throw invalid("write a size, a space and the name of a top-level directory");
    }
    subsystems.quotas.set(name, capacity(size!), caller);
  });
  subsystems.makers.watchOverrides(file(root, "override", undefined, 0o400).id);
  file(root, "unlinked", (caller) => listOf(documents.unlinked(subsystems, caller)));
  return nodes;
}
