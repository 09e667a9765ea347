/**
 * A flock whose descriptor has been closed. On tmpfs it lasts until the last mapping made through that descriptor goes.
 *
 * Under passthrough the kernel opens the backing file once for each open of the mount's file, and a mapping keeps that
 * open. When it ends, fanotify reports a close. But the event names only a process, and the kernel merges events, so
 * they cannot be counted. The lock therefore ends at the first close by any process that could have had its mapping.
 */
import { searchMappings } from "./mapping_search.ts";

export class ClosedLock {
  /** There has been a close since /proc was last read. */
  isUnverified = true;
  readonly #locker: number;
  /** The processes that were seen without any mapping of the file. Only a fork could pass the locker's on. */
  readonly #bystanders = new Set<number>();
  #hasEnded = false;

  /** `locker` is the process that took the lock, or 0 if it is outside this pid namespace. */
  constructor(locker: number) {
    this.#locker = locker;
  }

  get hasEnded(): boolean {
    return this.#hasEnded;
  }

  closedBy(pid: number): void {
    this.#hasEnded ||= !this.#bystanders.has(pid);
  }

  /** Reads the mappings of the locker, and of `visitor`, which is waiting for its open or its flock. */
  async verify(visitor: number, devices: readonly number[], ino: number): Promise<void> {
    this.isUnverified = false;
    const search = (pid: number) => searchMappings([pid], devices, ino);
    const [ofLocker, ofVisitor] = await Promise.all([search(this.#locker), search(visitor)]);
    this.#hasEnded ||= ofLocker !== "found";
    if (ofVisitor === "not-found" && visitor !== this.#locker) this.#bystanders.add(visitor);
  }
}
