/** What follows from where a file stands in the tree: whose quota it counts against, and whether it is exempt. */
import { globMatcher } from "../options/glob.ts";
import type { Options } from "../options/options.ts";
import { below, type Link, type Node } from "./node.ts";
import type { NodeId } from "./requests.ts";
import { Tree } from "./tree.ts";

export class Placement {
  /** The pages that count against each quota, by its directory. */
  readonly #used = new Map<NodeId, number>();
  readonly #tree: Tree;
  readonly #isExempt: ((path: string) => boolean) | undefined;
  /** Until then nothing is done for quotas. */
  #hasQuotas: boolean;

  constructor(tree: Tree, { exempt }: Options) {
    this.#tree = tree;
    this.#isExempt = exempt.length > 0 ? globMatcher(exempt) : undefined;
    this.#hasQuotas = tree.all().some((node) => node.quota > 0);
  }

  usedBy(directory: Node): number {
    return this.#used.get(directory.id) ?? 0;
  }

  #count(node: Node, pages: number): void {
    if (this.#hasQuotas && node.tenant !== 0) this.#used.set(node.tenant, (this.#used.get(node.tenant) ?? 0) + pages);
  }

  claim(node: Node, pages: number): void {
    this.#count(node, pages - node.claimedPages);
    node.claimedPages = pages;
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
    this.#count(node, -node.claimedPages);
    node.tenant = tenant;
    this.#count(node, node.claimedPages);
  }

  /** 0 lifts it. Unlinked files that counted against it then no longer do. */
  setQuota(directory: Node, bytes: number, unlinked: Iterable<Node>): void {
    const wasBounded = directory.quota > 0;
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
      if (links.length === 0) return;
      const tenantBy = ({ parent }: Link) => parent !== tree.root ? parent.tenant : node.quota > 0 ? node.id : 0;
      if (this.#hasQuotas) this.assign(node, links.map(tenantBy).find((id) => id !== 0) ?? 0);
      const pathBy = ({ parent, name }: Link) => `${parent === tree.root ? "" : tree.pathOf(parent)}/${name}`;
      if (this.#isExempt) node.isExempt = links.map(pathBy).every(this.#isExempt);
    }
  }
}
