import type { DirectoryEntry } from "../state/requests.ts";

/** Below this, cookies are those of the two dots. */
export const FIRST_COOKIE = 3;
/** How many directories can be part-way through being listed before one has to be sorted again. */
const KEPT = 16;

/** A name's place in a listing: a 52-bit hash. It never changes, whatever else comes or goes, or if the server does. */
function cookieOf(name: string): number {
  let [low, high] = [0x811c9dc5, 0x9e3779b9];
  for (let at = 0; at < name.length; at++) {
    low = Math.imul(low ^ name.charCodeAt(at), 0x01000193);
    high = Math.imul(high ^ name.charCodeAt(at), 0x5bd1e995);
    high ^= high >>> 15;
  }
  return FIRST_COOKIE + (high >>> 12) * 2 ** 32 + (low >>> 0);
}

type Sorted = { name: string; cookie: number }[];

/** Lists directories in a stable order, so that a reader sees each lasting name exactly once. */
export class Listings {
  readonly #sorted = new Map<object, Sorted>();

  /** The entries after `cookie`. A listing from the start sees the directory as it is now. */
  *after(children: ReadonlyMap<string, { ino: number; type: number }>, cookie: number): Generator<DirectoryEntry> {
    let sorted = cookie < FIRST_COOKIE ? undefined : this.#sorted.get(children);
    if (!sorted) {
      sorted = Array.from(children.keys(), (name) => ({ name, cookie: cookieOf(name) })).sort((a, b) =>
        a.cookie - b.cookie
      );
      if (this.#sorted.size >= KEPT) this.#sorted.delete(this.#sorted.keys().next().value!);
      this.#sorted.set(children, sorted);
    }
    let [low, high] = [0, sorted.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (sorted[middle]!.cookie <= cookie) low = middle + 1;
      else high = middle;
    }
    if (low === sorted.length) this.#sorted.delete(children);
    for (let at = low; at < sorted.length; at++) {
      const { name, cookie } = sorted[at]!;
      const child = children.get(name);
      if (child) yield { name, cookie, ino: child.ino, type: child.type };
    }
  }
}
