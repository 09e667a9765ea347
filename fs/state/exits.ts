import { hasExited, type ProcessIdentity } from "../../sys/process/lineage.ts";
import { exists } from "../../sys/process/processes.ts";
import type { Kernel } from "./kernel.ts";

const MOST_REMEMBERED = 2 ** 16;

/** Tells background work which processes have exited, without making it wait. */
export class Exits {
  readonly #kernel: Pick<Kernel, "track">;
  /** True for a process that has exited, and false for one that is being looked up. */
  readonly #known = new Map<string, boolean>();

  constructor(kernel: Pick<Kernel, "track">) {
    this.#kernel = kernel;
  }

  /** A zombie, or a process whose pid has gone to another, counts only from a later call on. */
  has(who: ProcessIdentity): boolean {
    if (!exists(who.pid)) return true;
    const key = `${who.pid} ${who.start}`;
    if (this.#known.size > MOST_REMEMBERED) this.#known.clear();
    if (!this.#known.has(key)) {
      this.#known.set(key, false);
      void this.#kernel.track(hasExited(who)).then((has) => has ? this.#known.set(key, true) : this.#known.delete(key));
    }
    return this.#known.get(key)!;
  }
}
