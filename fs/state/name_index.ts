/** The order in which a directory is listed. It is stable, so that a reader sees each lasting name exactly once. */

/** Below this, cookies are those of the two dots. */
const FIRST_COOKIE = 3;
const HASH_BITS = 52;
const BUCKET_BITS = 12;
/** A smaller directory is sorted for each request. */
export const INDEXED_FROM = 512;

/** A name's place in a listing: a hash. It never changes, whatever else comes or goes, or if the server does. */
function cookieOf(name: string): number {
  let [low, high] = [0x811c9dc5, 0x9e3779b9];
  for (let at = 0; at < name.length; at++) {
    low = Math.imul(low ^ name.charCodeAt(at), 0x01000193);
    high = Math.imul(high ^ name.charCodeAt(at), 0x5bd1e995);
    high ^= high >>> 15;
  }
  return FIRST_COOKIE + (high >>> 64 - HASH_BITS) * 2 ** 32 + (low >>> 0);
}

const bucketOf = (cookie: number) => Math.floor(cookie / 2 ** (HASH_BITS - BUCKET_BITS));

export interface Listed {
  readonly name: string;
  readonly cookie: number;
}

/** The names whose cookies are above `cookie`, in order. */
export function sortedAfter(names: Iterable<string>, cookie: number): Listed[] {
  const listed = Array.from(names, (name) => ({ name, cookie: cookieOf(name) }));
  return listed.filter((entry) => entry.cookie > cookie).sort((a, b) => a.cookie - b.cookie);
}

/** A large directory's names by the top bits of their cookies, so that no request has to sort more than a few. */
export class NameIndex {
  readonly #buckets: (string[] | undefined)[] = [];

  constructor(names: Iterable<string>) {
    for (const name of names) this.add(name);
  }

  add(name: string): void {
    (this.#buckets[bucketOf(cookieOf(name))] ??= []).push(name);
  }

  delete(name: string): void {
    const bucket = this.#buckets[bucketOf(cookieOf(name))]!;
    bucket.splice(bucket.lastIndexOf(name), 1);
  }

  *after(cookie: number): Generator<Listed> {
    for (let at = Math.max(0, bucketOf(cookie)); at < this.#buckets.length; at++) {
      if (this.#buckets[at]?.length) yield* sortedAfter(this.#buckets[at]!, cookie);
    }
  }
}
