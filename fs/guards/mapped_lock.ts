/**
 * Tells when a flock ends whose descriptor has been closed. On tmpfs that is when the last mapping made through the
 * descriptor goes.
 *
 * A passthrough mapping holds an open of the backing file, which the kernel makes for each open of the mount's file.
 * Nothing names that open, but its end is a close event that names a process. An open that no mapping holds ends right
 * after its release. So a process that has more closes than releases has ended some mapping, and /proc says whether the
 * locker still has one. In doubt the lock ends, since one that stayed would hang its program.
 */
import { visibleProcessIds } from "../../sys/process/proc.ts";
import { searchMappings } from "./mapping_search.ts";

/** A close so soon after the release is taken as that descriptor's own, whoever held its last copy. */
const PROMPT_MILLISECONDS = 10;

/** What each process has done to the opens of one file. */
export class Tally {
  readonly #counts = new Map<number, { closes: number; releases: number }>();

  of(pid: number): { closes: number; releases: number } {
    if (!this.#counts.has(pid)) this.#counts.set(pid, { closes: 0, releases: 0 });
    return this.#counts.get(pid)!;
  }

  /** The processes that have closed more than their releases explain. */
  unexplained(): number[] {
    return [...this.#counts].filter(([, { closes, releases }]) => closes > releases).map(([pid]) => pid);
  }

  forget(pid: number): void {
    this.#counts.delete(pid);
  }

  /** Forgets the processes, other than `kept`, whose every close is explained. */
  prune(kept: number): void {
    for (const [pid, { closes, releases }] of this.#counts) if (closes === releases && pid !== kept) this.forget(pid);
  }

  copy(): Tally {
    const copy = new Tally();
    for (const [pid, counts] of this.#counts) copy.#counts.set(pid, { ...counts });
    return copy;
  }
}

export class MappedLock {
  /** Something has happened that only /proc can interpret. */
  isInDoubt = true;
  readonly #locker: number;
  readonly #tally: Tally;
  readonly #releasedAt: number;
  /** The processes whose closes may be of the locker's descriptor. */
  readonly #suspects: Set<number>;
  #search: Promise<void> | undefined;
  #isUnmapped = false;

  /** `recent` has the events that may have overtaken the release. Without it, the release was an earlier server's. */
  constructor(locker: number, recent?: Tally) {
    this.#locker = locker;
    this.#tally = recent?.copy() ?? new Tally();
    this.#tally.of(locker).releases = 0;
    this.#releasedAt = recent ? performance.now() : -Infinity;
    this.#suspects = new Set([locker, ...this.#tally.unexplained()]);
  }

  closedBy(pid: number): void {
    this.#tally.of(pid).closes++;
    if (performance.now() - this.#releasedAt < PROMPT_MILLISECONDS) this.#suspects.add(pid);
    this.isInDoubt = true;
  }

  releasedBy(pid: number): void {
    // Processes outside the pid namespace are all 0, so one's release must not explain another's close.
    if (pid !== 0 || this.#locker !== 0) this.#tally.of(pid).releases++;
  }

  /** Right only when every release that came before the events has been counted. */
  hasEnded(): boolean {
    this.#tally.prune(this.#locker);
    return this.#isUnmapped || this.#tally.unexplained().some((pid) => this.#suspects.has(pid));
  }

  /** Settles the doubt. */
  search(devices: readonly number[], ino: number): Promise<void> {
    return this.#search ??= this.#isMapped(devices, ino).then((isMapped) => {
      this.#isUnmapped ||= !isMapped;
      this.#search = undefined;
    });
  }

  get isSearching(): boolean {
    return this.#search !== undefined;
  }

  async #isMapped(devices: readonly number[], ino: number): Promise<boolean> {
    const mayMap = async (pids: number[]) => ["found", "timed-out"].includes(await searchMappings(pids, devices, ino));
    this.isInDoubt = false;
    if (this.#locker === 0 || await mayMap([this.#locker])) return true;
    // A child may have inherited the mapping from a locker that has gone.
    if (this.#tally.of(this.#locker).closes > 0 || this.#tally.unexplained().length > 0) return false;
    return await mayMap(visibleProcessIds());
  }
}
