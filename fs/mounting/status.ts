/** How a process that serves a mount tells its starter that the mount is up, or why it is not: one line of JSON. */
import { type ErrnoName, SystemError } from "../../sys/base/errno.ts";
import { readSome, writeAll } from "../../sys/files/io.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { concat, decode } from "../../sys/base/text.ts";

type Status = { line: string } | { code: ErrnoName; message: string };

/** Reports how `start` went. If it failed, the process ends. */
export async function reportStart<T>(
  fd: number,
  start: () => Promise<T>,
  lineOf: (started: T) => string | Promise<string>,
): Promise<T> {
  const send = (status: Status) => writeAll(fd, `${JSON.stringify(status)}\n`);
  try {
    const started = await start();
    send({ line: await lineOf(started) });
    return started;
  } catch (error) {
    if (error instanceof SystemError) send({ code: error.code, message: error.message });
    else send({ code: "EIO", message: `Cannot start, through a bug: ${error instanceof Error ? error.stack : error}` });
    return runtime.exit(1);
  }
}

/** Gives the start-up line, or throws what was reported. Undefined if the process ended without a word. */
export async function awaitStart(fd: number): Promise<string | undefined> {
  const chunks: Uint8Array[] = [];
  while (chunks.at(-1)?.at(-1) !== "\n".charCodeAt(0)) {
    await runtime.readable(fd);
    chunks.push(readSome(fd));
    if (chunks.at(-1)!.length === 0) return undefined;
  }
  const status: Status = JSON.parse(decode(concat(chunks)));
  if ("line" in status) return status.line;
  throw new SystemError(status.code, status.message);
}
