import type { StoreKind } from "../../shm/store/store.ts";
import type { Options } from "../options/options.ts";

/** What the supervisor tells a server. */
export interface ServerConfig {
  readonly directory: string;
  readonly options: Options;
  readonly store: StoreKind;
  readonly supervisor: number;
  /** The libraries may be handed the backing files, as under `run` without passthrough. */
  readonly mayMapDirectly: boolean;
  readonly reports: boolean;
  /** The mount's device number, if the supervisor knows it. */
  readonly device?: number;
  /** `SERVER_FD.closes` is open. */
  readonly watchesCloses?: boolean;
}

/** The descriptors that a server starts with. */
export const SERVER_FD = { store: 3, metadata: 4, session: 5, status: 6, report: 7, fuse: 8, closes: 9 } as const;
