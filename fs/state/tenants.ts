/** Whose quota each file counts against, and what has been counted. A directory with a quota is a _tenant_. */
import type { Options } from "../options/options.ts";
import type { Holdings, Link, Node } from "./node.ts";
import type { NodeId } from "./requests.ts";
import type { Tree } from "./tree.ts";
import type { BackgroundTasks, Steps, WaitQueue } from "./waiting.ts";

/** As on tmpfs, so many bytes of extended attributes count as one file. A quota asks for one file for each so many. */
export const INODE_BYTES = 1024;
/** A new quota gets at most this part of what the others have left of `nr_inodes`, and at least this part of the whole. */
const SHARE = { most: 1 / 2, least: 1 / 256 } as const;

const nothing = (): Holdings => ({ pages: 0, names: 0, attributeBytes: 0 });

function add(total: Holdings, { pages, names, attributeBytes }: Holdings, sign: 1 | -1): void {
  total.pages += sign * pages;
  total.names += sign * names;
  total.attributeBytes += sign * attributeBytes;
}

export class Tenants {
  /** Is woken once every file has its tenant. Undefined while they all do. */
  spreading: WaitQueue | undefined;
  /** The files whose writes the server does not see, so that no quota could limit them. */
  readonly unbound = new Set<Node>();
  readonly #used = new Map<Node, Holdings>();
  /** The directories whose tenant has changed, and whose files have yet to follow. */
  readonly #behind: Node[] = [];
  /** While a server loads: the files for which no name has yet been found that gives them the tenant they had. */
  #unconfirmed: Set<Node> | undefined = new Set();
  readonly #tree: Tree;
  readonly #options: Options;
  readonly #tasks: BackgroundTasks;

  constructor(tree: Tree, options: Options, tasks: BackgroundTasks) {
    this.#tree = tree;
    this.#options = options;
    this.#tasks = tasks;
    for (const node of tree.each()) if (node.children && node.quota > 0) this.#used.set(node, nothing());
  }

  usedBy(directory: Node): Readonly<Holdings> {
    return this.#used.get(directory) ?? nothing();
  }

  /** Call when a node's pages, names or attributes have changed. */
  recount(node: Node): void {
    const tenant = this.of(node);
    const [counted, total] = [node.counted, tenant && this.#used.get(tenant)];
    if (counted) add(counted.total, counted, -1);
    if (!total) return void (node.counted = undefined);
    const own = node.counted ??= { pages: 0, names: 0, attributeBytes: 0, total };
    own.pages = node.claimedPages;
    own.names = node.links.length;
    own.attributeBytes = node.attributeBytes;
    own.total = total;
    add(total, own, 1);
  }

  /** The directory whose quota bounds a node. */
  of(node: Node): Node | undefined {
    const tenant = this.#used.size > 0 ? this.#tree.find(node.tenant) : undefined;
    return tenant && tenant.quota > 0 ? tenant : undefined;
  }

  /** The same for a directory, also if a new quota has not reached it yet. */
  above(directory: Node): Node | undefined {
    const top = this.spreading ? this.#tree.topOf(directory) : this.of(directory);
    return top && top.quota > 0 ? top : undefined;
  }

  /** The same for any other file. */
  around(node: Node): Node | undefined {
    const link = this.spreading && !this.of(node) ? node.links.find(({ parent }) => this.above(parent)) : undefined;
    return link ? this.above(link.parent) : this.of(node);
  }

  all(): Node[] {
    return [...this.#used.keys()].filter((node) => node.tenant === node.id && node.links.length === 1);
  }

  assign(node: Node, tenant: NodeId): void {
    if (tenant !== node.tenant && node.children?.size) this.#spreadBelow(node);
    node.tenant = tenant;
    this.recount(node);
  }

  #spreadBelow(directory: Node): void {
    this.#behind.push(directory);
    this.spreading ??= this.#tasks.add(this.#spread());
  }

  *#spread(): Steps {
    try {
      for (let directory; (directory = this.#behind.pop());) {
        for (const [name, node] of directory.children!) {
          yield this.named(node, { parent: directory, name }, this.of(directory)?.id ?? 0);
        }
      }
    } finally {
      this.spreading = undefined;
    }
  }

  /** The tenant that a name gives its file, or 0. */
  #givenBy(node: Node, { parent }: Link): NodeId {
    if (parent === this.#tree.root) return node.quota > 0 ? node.id : 0;
    return this.above(parent)?.id ?? 0;
  }

  /** A file that has names in several places keeps its tenant for as long as one of them gives it that. */
  #followNames(node: Node): void {
    const last = node.tenantLink;
    const givesOwn = (link: Link) => node.tenant !== 0 && this.#givenBy(node, link) === node.tenant;
    if (last && last.parent.children!.get(last.name) === node && givesOwn(last)) return this.recount(node);
    const link = node.links.find(givesOwn) ?? node.links.find((it) => this.#givenBy(node, it) !== 0);
    node.tenantLink = link;
    this.assign(node, link ? this.#givenBy(node, link) : 0);
  }

  /** `known` is the tenant that the name gives, which saves a climb to the top. */
  named(node: Node, link: Link, known?: NodeId): void {
    if (this.#used.size === 0 && node.tenant === 0) return;
    if (this.#tree.isHidden(link.parent)) return this.assign(node, this.of(node)?.id ?? 0);
    const given = known ?? this.#givenBy(node, link);
    if (node.tenant === 0 || node.tenant === given) this.assign(node, given);
    else if (this.#unconfirmed && !node.children) this.#unconfirmed.add(node);
    else this.#followNames(node);
  }

  /** A file that has no name left stays with its tenant. */
  unnamed(node: Node): void {
    if (node.tenant === 0) return;
    if (node.isNamed) this.#followNames(node);
    else this.assign(node, this.of(node)?.id ?? 0);
  }

  /** The files that a quota of this size gets. It takes none from another, and keeps those that it has. */
  allowanceFor(directory: Node, bytes: number): number {
    const inodes = this.#options.nr_inodes;
    const taken = [...this.#used.keys()].reduce((sum, other) => sum + (other === directory ? 0 : other.allowance), 0);
    const most = Math.max(directory.allowance, (inodes - taken) * SHARE.most, inodes * SHARE.least, 1);
    return Math.floor(Math.min(bytes / INODE_BYTES, most));
  }

  /** Call once every name is known. */
  finishLoading(): void {
    for (const node of this.#unconfirmed!) this.#followNames(node);
    this.#unconfirmed = undefined;
    this.#giveMissingAllowances();
  }

  /** The quotas that an earlier release set get the shares that the last one gave them. */
  #giveMissingAllowances(): void {
    const all = [...this.#used.keys()];
    const total = all.reduce((sum, { quota }) => sum + quota, 0);
    for (const tenant of all.filter(({ allowance }) => allowance === 0)) {
      const share = this.#options.nr_inodes / 2 * tenant.quota / total;
      tenant.allowance = Math.max(1, Math.floor(Math.min(tenant.quota / INODE_BYTES, share)));
    }
  }

  setQuota(directory: Node, bytes: number, allowance: number): void {
    directory.quota = bytes;
    directory.allowance = allowance;
    if (!this.#used.has(directory)) this.#used.set(directory, nothing());
    this.assign(directory, directory.id);
  }

  /** The unlinked files that counted against it no longer do. */
  liftQuota(directory: Node, trash: Node): void {
    directory.quota = directory.allowance = 0;
    this.#used.delete(directory);
    this.assign(directory, 0);
    if (trash.children!.size > 0) this.#spreadBelow(trash);
  }
}
