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

/** In the order of their numbers in the session. */
const ORPHANS = ["keep", "reap", "reap-exited"] as const;

/** Keeps the live members of `options` in the session, and restores those that an earlier server changed. */
export class LiveOptions {
  readonly #session: Session;
  readonly #options: Options;
  readonly #apply: (options: Options) => void;

  /** `apply` readies the mount for the options that a change would give, or throws why it cannot honour them. */
  constructor(session: Session, options: Options, apply: (options: Options) => void) {
    this.#session = session;
    this.#options = options;
    this.#apply = apply;
    const [cells, { isChanged, size }] = [session.record("liveOptions"), session.record("liveSize")];
    if (session.get(isChanged)) options.size = session.get(size);
    if (!session.get(cells.changed)) return;
    options.qshrmemctl = session.get(cells.qshrmemctl) as 0 | 1;
    options.orphans = ORPHANS[session.get(cells.orphans)]!;
    options.grace = session.get(cells.grace);
  }

  change(settings: readonly Setting[]): void {
    const [session, changed] = [this.#session, changedOptions(this.#options, settings)];
    this.#apply(changed);
    const { qshrmemctl, orphans, grace, size } = changed;
    Object.assign(this.#options, { qshrmemctl, orphans, grace, size });
    const cells = { ...session.record("liveOptions"), ...session.record("liveSize") };
    const values = { changed: 1, qshrmemctl, orphans: ORPHANS.indexOf(orphans), grace, isChanged: 1, size };
    for (const [name, value] of Object.entries(values)) session.set(cells[name as keyof typeof values], value);
  }
}
