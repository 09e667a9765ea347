/** Where typed-memory pools lie in their one address space, and what their names mean. */
import type { Span } from "../ranges/range_tree.ts";
import { intersect, union } from "../ranges/spans.ts";

/** A pool to make. */
export interface PoolDefinition {
  /** Such as `ram`, or `ram/dma` for a pool inside `ram`. */
  readonly name: string;
  /** In bytes: a multiple of the page size. */
  readonly size: number;
  /** Further names for the same memory. */
  readonly ports?: readonly string[];
}

export interface Pool {
  /** Its full name, or the expression of full names that makes it. */
  readonly name: string;
  readonly spans: readonly Span[];
  /** The part that no nested pool covers. */
  readonly ownSpans: readonly Span[];
  /** The defined pools that it is made of. */
  readonly parts: readonly string[];
}

/** The name of the pool around this one, or "". */
export const parentOf = (name: string): string => name.slice(0, Math.max(0, name.lastIndexOf("/")));
const depthOf = ({ name }: PoolDefinition) => name.split("/").length;

export class Pools {
  /** Parents come before their children. */
  readonly all: readonly Pool[];
  /** One past the last page of the last pool. */
  readonly end: number;
  readonly #byName = new Map<string, Pool>();

  /** Throws a RangeError that says why, if the pools cannot be laid out. */
  constructor(definitions: readonly PoolDefinition[], pageSize: number) {
    // Children are laid from the start of their parent; what is left is the parent's own.
    const rest = new Map([["", { start: 0, end: Infinity }]]);
    this.all = [...definitions].sort((a, b) => depthOf(a) - depthOf(b)).map(({ name, size, ports = [] }) => {
      const fail = (why: string) => new RangeError(`Cannot make pool ${name}: ${why}`);
      const [room, pages] = [rest.get(parentOf(name)), size / pageSize];
      if (!room) throw fail(`there is no pool ${parentOf(name)} to hold it; define that too`);
      if (!Number.isSafeInteger(pages) || pages <= 0) {
        throw fail(`its size must be a positive multiple of ${pageSize} bytes`);
      }
      if (room.start + pages > room.end) {
        throw fail(
          `${parentOf(name)} has only ${(room.end - room.start) * pageSize} bytes left for it; make that larger`,
        );
      }
      const own = { start: room.start, end: room.start += pages };
      const pool = { name, spans: [{ ...own }], ownSpans: [own], parts: [name] };
      rest.set(name, own);
      for (const alias of [name, ...ports]) {
        if (this.#byName.has(alias)) throw fail(`the name ${alias} is used twice; give each pool and port its own`);
        this.#byName.set(alias, pool);
      }
      return pool;
    });
    this.end = rest.get("")!.start;
  }

  /** An exact match wins. Failing that, the name is matched against trailing components. */
  #match(name: string): Pool | undefined {
    const bare = name.replace(/^\//, "");
    return this.#byName.get(bare) ?? [...this.#byName].find(([full]) => full.endsWith(`/${bare}`))?.[1];
  }

  /** The pool that a name, or an expression with `&` and `|`, stands for. An empty intersection is no pool. */
  resolve(expression: string): Pool | undefined {
    const words = expression.split(/([&|])/);
    let result = this.#match(words[0]!);
    for (let at = 1; at < words.length && result; at += 2) {
      const next = this.#match(words[at + 1]!);
      if (!next) return undefined;
      const spans = words[at] === "&" ? intersect(result.spans, next.spans) : union([...result.spans, ...next.spans]);
      result = {
        name: result.name + words[at] + next.name,
        spans,
        ownSpans: spans,
        parts: [...result.parts, next.name],
      };
    }
    return result?.spans.length ? result : undefined;
  }
}
