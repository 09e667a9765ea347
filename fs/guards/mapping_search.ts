/** Looks in /proc for a mapping of one file, off the server's thread. */
import { Limiter } from "../../sys/base/limiter.ts";
import { mapsInode } from "../../sys/process/proc.ts";

/** A process's maps cannot be read while it holds their lock, which it may do while it waits for us. */
const PATIENCE_MILLISECONDS = 2000;
const PARALLEL_READS = 4;
/** Over all searches. */
const reads = new Limiter(2 * PARALLEL_READS);

/** `unseen` says that no process's mappings could be read at all. */
export type Outcome = "found" | "not-found" | "unseen" | "timed-out";

export interface Search {
  outcome?: Outcome;
  until: Promise<unknown>;
}

/** Whether one of the processes maps the inode, on any of the devices. It uses `pids` up. */
export async function searchMappings(pids: number[], devices: readonly number[], ino: number): Promise<Outcome> {
  let outcome: Outcome = "unseen";
  const reader = async () => {
    while (outcome !== "found" && pids.length > 0) {
      const maps = await reads.run(async () =>
        pids.length > 0 ? await mapsInode(pids.pop()!, devices, ino) : undefined
      );
      if (maps) outcome = "found";
      else if (maps === false && outcome === "unseen") outcome = "not-found";
    }
  };
  let timer: ReturnType<typeof setTimeout> | undefined;
  const isComplete = await Promise.race([
    Promise.all(Array.from({ length: PARALLEL_READS }, reader)).then(() => true, () => false),
    new Promise<false>((resolve) => timer = setTimeout(() => resolve(false), PATIENCE_MILLISECONDS)),
  ]);
  clearTimeout(timer);
  pids.length = 0;
  return isComplete || outcome as Outcome === "found" ? outcome : "timed-out";
}

/** Keeps the outcome where a postponed request can read it. */
export function tracked(outcome: Promise<Outcome>): Search {
  const search: Search = { until: outcome.then((known) => search.outcome = known) };
  return search;
}
