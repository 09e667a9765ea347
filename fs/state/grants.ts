/** QNX's shared memory handles. Each keeps its object, as an open file does, until it is used or its process ends. */
import { Table } from "../../shm/store/session.ts";
import { fieldsOf } from "../../shm/store/session_layout.ts";
import { randomToken } from "../../sys/process/identity.ts";
import { identityOf, type ProcessIdentity } from "../../sys/process/lineage.ts";
import { Exits } from "./exits.ts";
import type { Node } from "./node.ts";
import type { Volume } from "./volume.ts";
import { Lookups, type Steps } from "./waiting.ts";

type Needs = Pick<Volume, "kernel" | "lifetimes" | "session" | "tree">;

const FIELD = fieldsOf("grants");
const SWEEP_MILLISECONDS = 1000;

export interface Grant {
  readonly node: Node;
  readonly recipient: ProcessIdentity;
  /** The pid of the process that made it. */
  readonly creator: number;
  readonly access: number;
  readonly options: number;
  /** It has been spent, and its recipient is opening the object by its secret. */
  readonly isTaken: boolean;
}

export class Grants {
  readonly #volume: Needs;
  readonly #table: Table;
  readonly #bySecret = new Map<number, Grant & { readonly row: number }>();
  readonly #identities = new Lookups<number, ProcessIdentity | undefined>();
  readonly #exits: Exits;
  #sweptAt = 0;
  /** Is called with the secret of a taken grant that has been removed. */
  whenUsedUp = (_secret: number): void => {};

  constructor(volume: Needs) {
    this.#volume = volume;
    this.#exits = new Exits(volume.kernel);
    this.#table = new Table(volume.session, "grants", "handles");
    for (const row of this.#table.load()) this.#enter(row);
  }

  #enter(row: number): void {
    const get = (field: number) => this.#volume.session.get(row + field);
    const node = this.#volume.tree.get(get(FIELD.node));
    node.opens++;
    node.grants++;
    this.#bySecret.set(get(FIELD.secret), {
      row,
      node,
      recipient: { pid: get(FIELD.pid), start: get(FIELD.start) },
      creator: get(FIELD.creator),
      access: get(FIELD.access),
      options: get(FIELD.options),
      isTaken: get(FIELD.isTaken) === 1,
    });
  }

  /** Gives its secret, which is the handle. */
  add({ node, recipient, creator, access, options, isTaken }: Grant): number {
    const secret = randomToken() + 1;
    this.#enter(
      this.#table.add(secret, node.id, recipient.pid, recipient.start, creator, access, options, Number(isTaken)),
    );
    return secret;
  }

  /** Postpones the request, so call it before anything is changed. */
  identify(pid: number): ProcessIdentity | undefined {
    return this.#identities.get(pid, () => identityOf(pid));
  }

  find(secret: number): Grant | undefined {
    return this.#bySecret.get(secret);
  }

  remove(secret: number): void {
    const { row, node, isTaken } = this.#bySecret.get(secret)!;
    this.#bySecret.delete(secret);
    this.#table.remove(row);
    node.opens--;
    node.grants--;
    this.#volume.lifetimes.collect(node);
    if (isTaken) this.whenUsedUp(secret);
  }

  /** The milliseconds until `sweep` should be called. */
  untilDue(): number {
    return this.#bySecret.size === 0 ? Infinity : Math.max(0, this.#sweptAt + SWEEP_MILLISECONDS - performance.now());
  }

  /** Removes those that nobody can use any more. */
  *sweep(): Steps {
    this.#sweptAt = performance.now();
    for (const [secret, { recipient }] of this.#bySecret) {
      if (this.#exits.has(recipient)) this.remove(secret);
      yield;
    }
  }
}
