/** Where a supervisor and its servers write: standard error, the system's log, or a file. */
import { attempt, explained, SystemError } from "../../sys/base/errno.ts";
import { decode } from "../../sys/base/text.ts";
import { close, open, printError, readSome, withFd, writeAll } from "../../sys/files/io.ts";
import { realPath } from "../../sys/files/names.ts";
import { syslog } from "../../sys/files/sockets.ts";
import { O } from "../../sys/runtime/constants.ts";
import { runtime } from "../../sys/runtime/runtime.ts";

export const SYSLOG = "syslog";
const NAME = "mmapfs";

/** Opened for each line, so that a log can be rotated without a signal. */
function append(path: string, text: string): void {
  withFd(open(path, O.WRONLY | O.APPEND | O.CREAT | O.NONBLOCK, 0o640), (fd) => writeAll(fd, text));
}

/** Gives the destination with its real path, or throws why it cannot be used. */
export function checkedLog(destination: string | undefined, mountPoint: string): string | undefined {
  if (destination === undefined || destination === SYSLOG) return destination;
  return explained(`use log=${destination}`, () => {
    const cut = destination.lastIndexOf("/") + 1;
    const path = `${realPath(destination.slice(0, cut) || ".").replace(/\/$/, "")}/${destination.slice(cut)}`;
    if (path.startsWith(`${mountPoint}/`)) {
      throw new SystemError("EINVAL", "it is inside the mount; choose a file outside");
    }
    append(path, "");
    return path;
  }, { ENOENT: "its directory does not exist; create it first" });
}

export class Log {
  readonly #destination: string | undefined;

  /** Undefined is standard error. */
  constructor(destination: string | undefined) {
    this.#destination = destination;
  }

  get isStandardError(): boolean {
    return this.#destination === undefined;
  }

  /** A line that cannot be written is dropped. */
  write(line: string): void {
    const destination = this.#destination;
    if (destination === undefined) printError(`${NAME}: ${line}`);
    else if (destination === SYSLOG) syslog(NAME, line);
    else attempt(() => append(destination, `${new Date().toISOString()} ${NAME}: ${line}\n`));
  }

  /** Writes each line that comes from a pipe, and closes that at its end. */
  async copy(fd: number): Promise<void> {
    for (let rest = "";;) {
      await runtime.readable(fd);
      const bytes = readSome(fd);
      const lines = (rest + decode(bytes)).split("\n");
      rest = bytes.length > 0 ? lines.pop()! : "";
      for (const line of lines) if (line !== "") this.write(line.replace(`${NAME}: `, ""));
      if (bytes.length === 0) return close(fd);
    }
  }
}
