/** Starts COMMAND with the C library, as its caller would have started it. */
import { ERRNO } from "../../sys/base/errno.ts";
import { printError } from "../../sys/files/io.ts";
import { inInitialUserNamespace, self } from "../../sys/process/identity.ts";
import {
  type Ending,
  type Environment,
  processHandle,
  stringArray,
  variableArray,
  waitFor,
} from "../../sys/process/processes.ts";
import { errorOf } from "../../sys/runtime/libc.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { ALIGNED_MALLOC, LAUNCHER, PRELOADED } from "./c_library.ts";
import { callerDescriptorLimit, callerEnvironment } from "./caller.ts";

/** As a shell has them. */
const STATUS = { cannotExecute: 126, notFound: 127 } as const;
/** What the launcher adds to an errno that came before exec. */
const IN_SET_UP = 0x10000;

export interface Launch {
  /** The directory of the built C library. */
  readonly library: string;
  readonly variables: Environment;
  /** malloc aligns large buffers, as on RISC/os. */
  readonly alignsMalloc?: boolean;
  /** A mount that becomes COMMAND's /dev/shm, in a mount namespace of its own. */
  readonly mount?: number;
}

/** Resolves when COMMAND has ended. Before it returns, COMMAND has started. */
export async function launch(
  command: readonly string[],
  { library, variables, alignsMalloc, mount = -1 }: Launch,
): Promise<Ending> {
  const given = callerEnvironment();
  const LD_PRELOAD = [`${library}/${PRELOADED}`, alignsMalloc && `${library}/${ALIGNED_MALLOC}`, given.LD_PRELOAD]
    .filter(Boolean).join(":");
  const start = runtime.bind(`${library}/${LAUNCHER}`, "mmapfs_launch", {
    parameters: ["buffer", "buffer", "i32", "i32", "i64"],
    result: "i32",
  });
  const dropsCapabilities = mount >= 0 && self().uid !== 0 && !inInitialUserNamespace();
  const environment = variableArray({ ...given, LD_PRELOAD, ...variables });
  const pid = start(stringArray(command), environment, mount, Number(dropsCapabilities), callerDescriptorLimit());
  if (pid < 0) {
    const isMissing = -pid === ERRNO.ENOENT;
    const cause = isMissing ? "command not found; check its name and PATH" : errorOf(-pid % IN_SET_UP).message;
    printError(`mmapfs: Cannot ${-pid > IN_SET_UP ? "make a mount namespace" : `run ${command[0]}`}: ${cause}`);
    return { code: isMissing ? STATUS.notFound : STATUS.cannotExecute, signal: 0 };
  }
  await runtime.readable(processHandle(pid));
  return waitFor(pid);
}

/** Gives COMMAND's exit status, or ends this process by the signal that ended COMMAND. */
export function endAs({ code, signal }: Ending, library: string): number {
  if (signal) runtime.bind(`${library}/${LAUNCHER}`, "mmapfs_die_by", { parameters: ["i32"], result: "i32" })(signal);
  return code;
}
