/** What follows from where a file stands in the tree: whose quota it counts against, and whether it is exempt. */
import { globMatcher } from "../options/glob.ts";
import type { Options } from "../options/options.ts";
import { below, type Link, type Node } from "./node.ts";
import type { NodeId } from "./requests.ts";
import { Tree } from "./tree.ts";

/** What counts against a quota. */
export interface Holdings {
  pages: number;
  names: number;
  attributeBytes: number;
}

const nothing = (): Holdings => ({ pages: 0, names: 0, attributeBytes: 0 });

export class Placement {
  /** For each quota, by its directory. */
  readonly #used = new Map<NodeId, Holdings>();
  /** What each node has added to which of those. */
  readonly #counted = new WeakMap<Node, { own: Holdings; total: Holdings }>();
  readonly #tree: Tree;
  readonly #isExempt: ((path: string) => boolean) | undefined;
  /** Until then nothing is done for quotas. */
  #hasQuotas: boolean;
  /** The sum of all quotas, in bytes. */
  quotaTotal: number;

  constructor(tree: Tree, { exempt }: Options) {
    this.#tree = tree;
    this.#isExempt = exempt.length > 0 ? globMatcher(exempt) : undefined;
    this.quotaTotal = tree.all().reduce((sum, node) => sum + node.quota, 0);
    this.#hasQuotas = this.quotaTotal > 0;
  }

  usedBy(directory: Node): Readonly<Holdings> {
    return this.#used.get(directory.id) ?? nothing();
  }

  /** Call when a node's pages, names or attributes have changed. */
  recount(node: Node): void {
    if (!this.#hasQuotas) return;
    const add = ({ own, total }: { own: Holdings; total: Holdings }, sign: 1 | -1) => {
      for (const key of ["pages", "names", "attributeBytes"] as const) total[key] += sign * own[key];
    };
    const before = this.#counted.get(node);
    if (before) add(before, -1);
    if (node.tenant === 0) return void this.#counted.delete(node);
    if (!this.#used.has(node.tenant)) this.#used.set(node.tenant, nothing());
    const own = { pages: node.claimedPages, names: node.links.length, attributeBytes: node.attributeBytes };
    this.#counted.set(node, { own, total: this.#used.get(node.tenant)! });
    add(this.#counted.get(node)!, 1);
  }

  /** The directory whose quota bounds a node. */
  tenantOf(node: Node): Node | undefined {
    return this.#hasQuotas ? this.#tree.find(node.tenant) : undefined;
  }

  /** The directories that have a quota. */
  tenants(): Node[] {
    const directories = [...this.#used.keys()].map((id) => this.#tree.find(id));
    return directories.filter((node): node is Node => node?.tenant === node?.id && node?.links.length === 1);
  }

  assign(node: Node, tenant: NodeId): void {
    node.tenant = tenant;
    this.recount(node);
  }

  /** 0 lifts it. Unlinked files that counted against it then no longer do. */
  setQuota(directory: Node, bytes: number, unlinked: Iterable<Node>): void {
    const wasBounded = directory.quota > 0;
    this.quotaTotal += bytes - directory.quota;
    directory.quota = bytes;
    this.#hasQuotas ||= bytes > 0;
    if (wasBounded !== bytes > 0) this.update(directory);
    if (bytes > 0) return;
    for (const node of unlinked) if (node.tenant === directory.id) this.assign(node, 0);
    this.#used.delete(directory.id);
  }

  /** Call when the names of a node have changed. One that has none left in the mount stays as it was. */
  update(top: Node): void {
    if (!this.#hasQuotas && !this.#isExempt) return;
    const tree = this.#tree;
    for (const node of below(top)) {
      const links = node.links.filter(({ parent }) => parent === tree.root || !tree.isAnchor(parent));
      if (links.length === 0) return this.recount(node);
      const tenantBy = ({ parent }: Link) => parent !== tree.root ? parent.tenant : node.quota > 0 ? node.id : 0;
      if (this.#hasQuotas) this.assign(node, links.map(tenantBy).find((id) => id !== 0) ?? 0);
      const pathBy = ({ parent, name }: Link) => `${parent === tree.root ? "" : tree.pathOf(parent)}/${name}`;
      if (this.#isExempt) node.isExempt = links.map(pathBy).every(this.#isExempt);
    }
  }
}
