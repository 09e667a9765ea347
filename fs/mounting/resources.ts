/** What a supervisor holds for its servers: the FUSE connection, the store and the session. */
import { BOARD } from "../../shm/protocol/messages.ts";
import { createSession } from "../../shm/store/session.ts";
import { descriptorsOf, discardStore, openStore, type Store } from "../../shm/store/store.ts";
import { attempt } from "../../sys/base/errno.ts";
import { openCloseEvents } from "../../sys/files/close_events.ts";
import { close, pwrite } from "../../sys/files/io.ts";
import { realPath } from "../../sys/files/names.ts";
import { deviceOf } from "../../sys/files/stat.ts";
import { hasRealPrivilege } from "../../sys/process/identity.ts";
import { memoryFile } from "../../sys/process/memory.ts";
import { mountAt } from "../drivers/mount_table.ts";
import type { Options } from "../options/options.ts";
import type { SERVER_FD, ServerConfig } from "../state/server_config.ts";
import { attach, attachNowhere, detach } from "./attach.ts";
import { checkedLog } from "./log.ts";
import { prepareMountPoint } from "./preparation.ts";
import { serverCommand } from "./server_command.ts";

/** Plain data, so that it can pass to another supervisor with its descriptors. */
export interface Resources {
  readonly config: Omit<ServerConfig, "supervisor">;
  readonly command: readonly string[];
  readonly store: Store;
  readonly fds: Partial<Record<keyof typeof SERVER_FD, number>>;
  /** The mount is not in the supervisor's mount namespace. */
  readonly isPrivate: boolean;
}

export function descriptorsIn({ store, fds }: Resources): number[] {
  return [...new Set([...descriptorsOf(store), ...Object.values(fds)])];
}

/** Mounts. A private mount is left for the caller to put in place, by its `root`. If it throws, nothing is left. */
export function acquire(path: string, given: Options, { isPrivate = false } = {}): Resources & { root?: number } {
  const backing = given.backing && (attempt(() => realPath(given.backing!)) ?? given.backing);
  const directory = prepareMountPoint(path, { ...given, backing }, isPrivate);
  const options = { ...given, backing, log: checkedLog(given.log, directory) };
  const command = serverCommand(options.driver);
  const store = openStore(options);
  try {
    const fds: Resources["fds"] = { store: store.fd, metadata: store.metadata, session: createSession() };
    fds.board = memoryFile("mmapfs-board");
    let root: number | undefined;
    if (options.driver === "native") {
      const closes = options.passthrough && hasRealPrivilege() ? attempt(openCloseEvents) : undefined;
      if (closes !== undefined) fds.closes = closes;
      if (isPrivate) ({ connection: fds.fuse, root } = attachNowhere(directory, options));
      else fds.fuse = attach(directory, options);
    }
    const config = {
      directory,
      options,
      store: store.kind,
      device: root === undefined ? mountAt(directory)?.device : deviceOf(root),
      watchesCloses: fds.closes !== undefined,
    };
    return { config, command, store, fds, isPrivate, root };
  } catch (error) {
    discardStore(store, true);
    throw error;
  }
}

export function isAttached({ config, isPrivate }: Resources, device: number | undefined): boolean {
  return !isPrivate && device !== undefined && mountAt(config.directory, device) !== undefined;
}

/** Ends the mount, once no server runs. `unused` says that it never came up. */
export function release(resources: Resources, device: number | undefined, unused: boolean): void {
  // Closed first: with no server, anything that asked the mount a question would wait for ever.
  if (resources.fds.fuse !== undefined) close(resources.fds.fuse);
  // Clients that outlive the mount stop trusting what they remember of it.
  attempt(() => pwrite(resources.fds.board!, new Uint8Array(Uint32Array.BYTES_PER_ELEMENT), BOARD.flags));
  if (isAttached(resources, device)) attempt(() => detach(resources.config.directory, true));
  attempt(() => discardStore(resources.store, unused));
}
