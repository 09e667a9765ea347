/** Which files `exempt` frees from the rules. It is worked out when it matters, so a rename has nothing to bring up to date. */
import { deepestOf, globMatcher } from "../options/glob.ts";
import type { Options } from "../options/options.ts";
import type { Link, Node } from "./node.ts";
import type { Tree } from "./tree.ts";

export class Exemptions {
  readonly #tree: Tree;
  readonly #isUsed: boolean;
  readonly #byName: (path: string) => boolean;
  readonly #byPath: (path: string) => boolean;
  readonly #deepest: number;

  constructor(tree: Tree, { exempt }: Options) {
    const withSlash = exempt.filter((glob) => glob.includes("/"));
    this.#tree = tree;
    this.#isUsed = exempt.length > 0;
    this.#byName = globMatcher(exempt.filter((glob) => !withSlash.includes(glob)));
    this.#byPath = globMatcher(withSlash);
    this.#deepest = deepestOf(withSlash);
  }

  #matches(link: Link): boolean {
    if (this.#byName(`/${link.name}`)) return true;
    let path = "";
    for (let at: Link | undefined = link, depth = 0; at && depth < this.#deepest; at = at.parent.links[0], depth++) {
      path = `/${at.name}${path}`;
      if (at.parent === this.#tree.root) return this.#byPath(path);
    }
    return false;
  }

  /** Whether each of its names matches, or did until it lost the last. */
  has(node: Node): boolean {
    if (!this.#isUsed) return false;
    if (!node.isNamed) return node.wasExempt;
    if (node.plainNames === 0 || this.#deepest === 0) return node.plainNames === 0;
    return node.links.every((link) => link === node.hiddenLink || this.#matches(link));
  }

  /** Call when a node has gained a name, or with -1 lost one. */
  count(node: Node, link: Link, step: 1 | -1): void {
    if (!this.#isUsed || this.#tree.isHidden(link.parent)) return;
    if (!this.#byName(`/${link.name}`)) node.plainNames += step;
    if (!node.isNamed) node.wasExempt = this.#matches(link);
  }
}
