import type { StoreKind } from "../../shm/store/store.ts";
import type { Options } from "../options/options.ts";

/** What the supervisor tells a server. */
export interface ServerConfig {
  readonly directory: string;
  readonly options: Options;
  readonly store: StoreKind;
  readonly supervisor: number;
  /** A supervisor of the first release keeps a report where the board would be. */
  readonly reports?: boolean;
  /** The mount's device number, if the supervisor knows it. */
  readonly device?: number;
  /** `SERVER_FD.closes` is open. */
  readonly watchesCloses?: boolean;
  /** Why the server before this one ended. */
  readonly replaces?: string;
  /** What the supervisor had before it protected itself from the OOM killer. */
  readonly oomScore?: number;
}

/** The descriptors that a server starts with. */
export const SERVER_FD = {
  store: 3,
  metadata: 4,
  session: 5,
  status: 6,
  board: 7,
  fuse: 8,
  closes: 9,
  wakeUpPipe: 10,
} as const;
