import { ERRNO, errnoName } from "../../../sys/base/errno.ts";
import { printError } from "../../../sys/files/io.ts";
import { isControl } from "../../control/control_files.ts";
import type { Filesystem } from "../../filesystem.ts";
import type { Remainder } from "../../state/requests.ts";
import { Postpone } from "../../state/waiting.ts";
import { errnoFor } from "../failures.ts";
import { OPCODE } from "./abi.ts";
import { HANDLERS } from "./handlers.ts";
import type { Reply } from "./reply.ts";
import type { Request } from "./request.ts";

const NAMES = new Map(Object.entries(OPCODE).map(([name, opcode]) => [opcode as number, name]));
const nameOf = (opcode: number) => NAMES.get(opcode) ?? `OPCODE_${opcode}`;

/**
 * Carries out a started request. Whatever happens, it leaves at most one reply, or gives what the request waits for.
 */
export function dispatch(fs: Filesystem, request: Request, reply: Reply): Postpone | Remainder | undefined {
  const { counters, volume } = fs.subsystems;
  const handler = HANDLERS[request.opcode];
  let errno = handler ? 0 : ERRNO.ENOSYS;
  let result: unknown;
  request.trace = volume.options.debug ? [] : undefined;
  reply.start();
  try {
    result = handler?.run(fs, request, reply);
    if (typeof result === "number") errno = result;
  } catch (error) {
    if (error instanceof Postpone) return error;
    errno = errnoFor(fs.subsystems, nameOf(request.opcode), error);
  }
  counters.count("requests");
  counters.count(isControl(request.nodeid) ? "control" : handler?.kind ?? "other");
  if (!handler?.silent) reply.finish(request.unique, -errno);
  if (request.trace) {
    const head = `${request.unique} ${
      nameOf(request.opcode)
    } node=${request.nodeid} pid=${request.pid} uid=${request.uid}`;
    printError(`${[head, ...request.trace.slice(0, 12)].join(" ")} -> ${errno ? errnoName(errno) : "ok"}`);
  }
  return typeof result === "function" ? result as Remainder : undefined;
}
