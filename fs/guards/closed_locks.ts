/**
 * The flocks on one file whose descriptors have been closed. On tmpfs each lasts until the last mapping made through its
 * descriptor goes.
 *
 * Under passthrough the kernel opens the backing file once for each open of the mount's file, and a mapping keeps that
 * open. When it ends, fanotify reports a close. But the event names only a process, and the kernel merges events, so
 * they cannot be counted. A process's locks therefore end together: at the first close by any process that could have had
 * its mapping, or when /proc shows that it has none.
 */
import type { Outcome } from "./mapping_search.ts";

export interface Lock {
  readonly row: number;
  readonly isExclusive: boolean;
  /** The process that took it, or 0 if that is outside this pid namespace. */
  readonly pid: number;
}

interface Locker {
  readonly locks: Lock[];
  /** The count of sightings when its first lock was closed. */
  readonly since: number;
}

export class ClosedLocks {
  /** There has been a close, or a lock more, since /proc last showed a locker's mapping. */
  isUnverified = true;
  readonly #lockers = new Map<number, Locker>();
  /**
   * The processes that were seen without any mapping of the file, each with the number of that sighting. Only a fork
   * could pass them a mapping that was there by then.
   */
  readonly #bystanders = new Map<number, number>();
  #sightings = 0;
  readonly #whenEnded: (lock: Lock) => void;

  constructor(whenEnded: (lock: Lock) => void) {
    this.#whenEnded = whenEnded;
  }

  /** One of them, if there is any. An exclusive lock is the only one. */
  get first(): Lock | undefined {
    return this.#lockers.values().next().value?.locks[0];
  }

  add(lock: Lock): void {
    if (!this.#lockers.has(lock.pid)) this.#lockers.set(lock.pid, { locks: [], since: this.#sightings });
    this.#lockers.get(lock.pid)!.locks.push(lock);
    this.isUnverified = true;
  }

  #end(pid: number): void {
    this.#lockers.get(pid)?.locks.forEach(this.#whenEnded);
    this.#lockers.delete(pid);
    if (this.#lockers.size === 0) this.#bystanders.clear();
  }

  endAll(): void {
    for (const pid of this.#lockers.keys()) this.#end(pid);
  }

  closedBy(pid: number): void {
    const seenAt = this.#bystanders.get(pid) ?? 0;
    for (const [locker, { since }] of this.#lockers) if (locker === pid || seenAt <= since) this.#end(locker);
  }

  /** `maps` reads the mappings of `pid`, which is waiting for its open or its flock. */
  async sight(pid: number, maps: () => Promise<boolean | undefined>): Promise<void> {
    const sighting = ++this.#sightings;
    if (await maps() === false) this.#bystanders.set(pid, sighting);
  }

  /** Ends the locks of those who no longer map the file, until it comes to one who does, or of whom it cannot tell. */
  async verify(search: (pid: number) => Promise<Outcome>): Promise<void> {
    this.isUnverified = false;
    for (const [pid, locker] of this.#lockers) {
      const [count, outcome] = [locker.locks.length, await search(pid)];
      if (outcome === "found") return;
      // A time-out proves nothing, and neither does a reading that is older than a lock.
      if (outcome === "timed-out" || locker.locks.length !== count) return void (this.isUnverified = true);
      if (this.#lockers.get(pid) === locker) this.#end(pid);
    }
  }
}
