import type { Stat } from "../../sys/files/stat.ts";
import { pageSize } from "../../sys/process/memory.ts";
import { BLOCK_SIZE, S } from "../../sys/runtime/constants.ts";
import type { Options } from "../options/options.ts";
import type { Node } from "./node.ts";
import type { Tenants } from "./tenants.ts";

/** What one file is counted for at most, so that sums stay exact whatever sparse files a backing directory has. */
const MOST_PAGES = 2 ** 32;
/** Taking or freeing so many bytes would hold other requests up, so another thread does it. */
export const LARGE_BYTES = 8 * 2 ** 20;

/** How much of the mount's space its files count for. */
export class Usage {
  /** The sum of the nodes' `pages`. */
  pages = 0;
  /** The sum of their `attributeBytes`. */
  attributeBytes = 0;
  readonly #tenants: Tenants;
  readonly #options: Options;

  constructor(tenants: Tenants, options: Options) {
    this.#tenants = tenants;
    this.#options = options;
  }

  /**
   * With `reserve`, an object counts by its size. Without, by what it has touched. A long symbolic link takes a page.
   */
  chargeBy(node: Node, stat: Stat, isPool: boolean): void {
    if (node.type === S.IFLNK) this.charge(node, Math.ceil(stat.blocks * BLOCK_SIZE / pageSize()));
    if (node.type !== S.IFREG) return;
    const resident = Math.ceil(stat.blocks * BLOCK_SIZE / pageSize());
    const claimed = Math.min(MOST_PAGES, Math.max(resident, Math.ceil(stat.size / pageSize())));
    node.isLarge = claimed * pageSize() >= LARGE_BYTES;
    this.charge(node, this.#options.reserve && !isPool ? claimed : resident, claimed);
  }

  charge(node: Node, pages: number, claimed = pages): void {
    this.pages += pages - node.pages;
    node.pages = pages;
    if (claimed === node.claimedPages) return;
    node.claimedPages = claimed;
    this.#tenants.recount(node);
  }

  chargeAttributes(node: Node, bytes: number): void {
    this.attributeBytes += bytes - node.attributeBytes;
    node.attributeBytes = bytes;
    this.#tenants.recount(node);
  }
}
