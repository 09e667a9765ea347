import type { Session } from "../../shm/store/session.ts";
import { formatOptions, LIVE_KEYS, type Options, parseSettings, resolveOptions, type Setting } from "./options.ts";
import { invalid } from "./values.ts";

/** The options after `settings`. Throws if one is bad, or would change what cannot change while mounted. */
export function changedOptions(options: Options, settings: readonly Setting[]): Options {
  const given = parseSettings(settings);
  const isLive = (key: string) => (LIVE_KEYS as readonly string[]).includes(key);
  const differs = (key: keyof Options) => JSON.stringify(given[key]) !== JSON.stringify(options[key]);
  const fixed = (Object.keys(given) as (keyof Options)[]).find((key) => !isLive(key) && differs(key));
  if (fixed) {
    throw invalid(
      `Cannot change ${fixed} while mounted: only ${LIVE_KEYS.join(", ")} are live; mount again to change it`,
    );
  }
  return resolveOptions(formatOptions({ ...options, ...given }));
}

/** Keeps the live members of `options` in the session, and restores those that an earlier server changed. */
export class LiveOptions {
  readonly #session: Session;
  readonly #options: Options;
  readonly #cells: number;
  readonly #check: (options: Options) => void;

  /** `check` throws if the mount cannot honour the options that a change would give. */
  constructor(session: Session, options: Options, check: (options: Options) => void) {
    this.#check = check;
    this.#session = session;
    this.#options = options;
    this.#cells = session.start("liveOptions");
    const [changed, qshrmemctl, reaps, grace] = session.cells.subarray(this.#cells);
    if (changed) Object.assign(options, { qshrmemctl, orphans: reaps ? "reap" : "keep", grace });
  }

  change(settings: readonly Setting[]): void {
    const changed = changedOptions(this.#options, settings);
    this.#check(changed);
    const { qshrmemctl, orphans, grace } = changed;
    Object.assign(this.#options, { qshrmemctl, orphans, grace });
    [1, qshrmemctl, Number(orphans === "reap"), grace].forEach((value, index) =>
      this.#session.set(this.#cells + index, value)
    );
  }
}
