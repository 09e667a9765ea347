import type { NodeId } from "./requests.ts";
import { WaitQueue } from "./waiting.ts";

/** What the filesystem can ask of the kernel. */
export interface Kernel {
  /** The mount's device number. */
  device(): number;
  /** Why there is no passthrough, or undefined if there is. */
  readonly noPassthrough: string | undefined;
  /** It was told at the start of the connection to check ACLs. That cannot change later. */
  readonly enforcesAcls: boolean;
  registerBacking(fd: number): number;
  unregisterBacking(id: number): void;
  /** Writes back and drops cached pages. It finishes only while requests are being served. */
  expireData(node: NodeId, offset: number, length: number): Promise<unknown>;
  /** Has the kernel ask for a node's status again. It waits for nothing. */
  expireStatus(node: NodeId): void;
  /** Has the kernel drop a name from its cache, as soon as nothing is open by that name. */
  expireName(parent: NodeId, name: string): Promise<unknown>;
  /** Has the kernel forget a node, if no program holds it in any way. `names` are those that it may know it by. */
  dropIfUnused(node: NodeId, names: readonly { parent: NodeId; name: string }[]): Promise<unknown>;
  /** Is woken when the kernel has no request left. */
  readonly caughtUp: WaitQueue;
  /** Is woken once the RELEASEs and FORGETs that are queued now have been served, even under constant load. */
  readonly movedOn: WaitQueue;
  /** Whether a request is waiting to be read. */
  hasRequests(): boolean;
  /** Keeps the event loop running for a timer, or for work that another thread does. */
  track<T>(work: Promise<T>): Promise<T>;
}
