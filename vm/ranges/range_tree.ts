/** A run of pages, from `start` up to but not including `end`. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

/** An entry of a RangeTree. Its bounds must not change while it is in one. */
export class Range implements Span {
  start: number;
  end: number;
  // The rest belongs to the tree: an AVL node, with the extent of its subtree and the widest gap inside that.
  left: this | undefined = undefined;
  right: this | undefined = undefined;
  height = 1;
  lowest: number;
  highest: number;
  gap = 0;

  constructor(start: number, end: number) {
    this.start = this.lowest = start;
    this.end = this.highest = end;
  }
}

const heightOf = (node: Range | undefined) => node === undefined ? 0 : node.height;

function refresh<T extends Range>(node: T): T {
  const { left, right } = node;
  node.height = 1 + Math.max(heightOf(left), heightOf(right));
  node.lowest = left ? left.lowest : node.start;
  node.highest = right ? right.highest : node.end;
  node.gap = Math.max(
    left ? Math.max(left.gap, node.start - left.highest) : 0,
    right ? Math.max(right.gap, right.lowest - node.end) : 0,
  );
  return node;
}

function rotateRight<T extends Range>(node: T): T {
  const top = node.left!;
  node.left = top.right;
  top.right = refresh(node);
  return refresh(top);
}

function rotateLeft<T extends Range>(node: T): T {
  const top = node.right!;
  node.right = top.left;
  top.left = refresh(node);
  return refresh(top);
}

function balance<T extends Range>(node: T): T {
  const lean = heightOf(node.left) - heightOf(node.right);
  if (lean > 1) {
    if (heightOf(node.left!.left) < heightOf(node.left!.right)) node.left = rotateLeft(node.left!);
    return rotateRight(node);
  }
  if (lean < -1) {
    if (heightOf(node.right!.right) < heightOf(node.right!.left)) node.right = rotateRight(node.right!);
    return rotateLeft(node);
  }
  return refresh(node);
}

function insert<T extends Range>(node: T | undefined, entry: T): T {
  if (node === undefined) return refresh(entry);
  if (entry.end <= node.start) node.left = insert(node.left, entry);
  else if (entry.start >= node.end) node.right = insert(node.right, entry);
  else throw new Error(`Broken invariant: ${entry.start}..${entry.end} overlaps ${node.start}..${node.end}`);
  return balance(node);
}

function remove<T extends Range>(node: T, entry: T): T | undefined {
  if (node !== entry) {
    if (entry.start < node.start) node.left = remove(node.left!, entry);
    else node.right = remove(node.right!, entry);
    return balance(node);
  }
  const { left, right } = node;
  node.left = node.right = undefined;
  if (!left || !right) return left ?? right;
  let heir = right;
  while (heir.left) heir = heir.left;
  heir.right = remove(right, heir);
  heir.left = left;
  return balance(heir);
}

/** A place for `pages` between `low` and `high`, given that `node`'s subtree is all that may be in the way. */
function findGap(node: Range | undefined, low: number, high: number, pages: number, fromTop: boolean): number {
  if (high - low < pages) return -1;
  if (node === undefined) return fromTop ? high - pages : low;
  if (node.gap < pages && node.lowest - low < pages && high - node.highest < pages) return -1;
  const [below, above] = [Math.min(high, node.start), Math.max(low, node.end)];
  const found = fromTop ? findGap(node.right, above, high, pages, true) : findGap(node.left, low, below, pages, false);
  if (found >= 0) return found;
  return fromTop ? findGap(node.left, low, below, pages, true) : findGap(node.right, above, high, pages, false);
}

/** Ranges that never overlap, in order. Every operation but `within` takes logarithmic time. */
export class RangeTree<T extends Range> {
  #root: T | undefined;
  #size = 0;

  get size(): number {
    return this.#size;
  }

  insert(entry: T): void {
    this.#root = insert(this.#root, entry);
    this.#size++;
  }

  remove(entry: T): void {
    this.#root = remove(this.#root!, entry);
    this.#size--;
  }

  /** The entry that holds `page`, or else the first one above it. */
  from(page: number): T | undefined {
    let best: T | undefined;
    for (let node = this.#root; node !== undefined;) {
      if (node.end <= page) node = node.right;
      else if (node.start <= page) return node;
      else [best, node] = [node, node.left];
    }
    return best;
  }

  /** The entries that meet a span, in order. */
  within(start: number, end: number): T[] {
    const found: T[] = [];
    for (let page = start; page < end;) {
      const entry = this.from(page);
      if (entry === undefined || entry.start >= end) break;
      found.push(entry);
      page = entry.end;
    }
    return found;
  }

  /** The parts of a span that no entry covers, in order. */
  gaps(start: number, end: number): Span[] {
    const found: Span[] = [];
    let page = start;
    for (const entry of this.within(start, end)) {
      if (entry.start > page) found.push({ start: page, end: entry.start });
      page = entry.end;
    }
    if (page < end) found.push({ start: page, end });
    return found;
  }

  /** The lowest, or the highest, start of `pages` free pages between `low` and `high`. */
  findGap(low: number, high: number, pages: number, fromTop: boolean): number | undefined {
    const start = findGap(this.#root, low, high, pages, fromTop);
    return start < 0 ? undefined : start;
  }

  /** Makes `page` a boundary. `cut` shortens the entry that spans it, and gives the part from `page` on. */
  split(page: number, cut: (entry: T, page: number) => T): void {
    const entry = this.from(page);
    if (entry === undefined || entry.start >= page) return;
    this.remove(entry);
    const upper = cut(entry, page);
    this.insert(entry);
    this.insert(upper);
  }
}
