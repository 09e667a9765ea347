import { ERRNO, SystemError } from "../../sys/base/errno.ts";
import { printError } from "../../sys/files/io.ts";
import type { Subsystems } from "../subsystems.ts";

/** Reports a bug. The mount goes on. */
export function reportFault({ counters, volume }: Subsystems, what: string, error: unknown): void {
  counters.count("faults");
  printError(`mmapfs: ${what} failed with EIO through a bug: ${error instanceof Error ? error.stack : error}`);
  volume.events.note(
    { uid: volume.owners.server.uid, pid: volume.config.supervisor },
    "(the server)",
    what,
    "bug",
    String(error),
  );
}

/** The errno that answers a request whose handler threw. */
export function errnoFor(subsystems: Subsystems, request: string, error: unknown): number {
  subsystems.counters.count("errors");
  if (error instanceof SystemError) return ERRNO[error.code];
  reportFault(subsystems, request, error);
  return ERRNO.EIO;
}
