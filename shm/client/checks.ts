/**
 * Checks of the JavaScript library's arguments. Each throws the cause alone, for `explained` to put the action before.
 */
import { SystemError } from "../../sys/base/errno.ts";
import { NAME_MAX } from "../../sys/runtime/constants.ts";
import { runtime } from "../../sys/runtime/runtime.ts";
import { CONTROL } from "../protocol/layout.ts";

/** A size or an offset, as a number. */
export function byteCount(what: string, value: number | bigint, least = 0): number {
  const count = typeof value === "bigint" ? Number(value) : value;
  if (Number.isSafeInteger(count) && count >= least) return count;
  throw new SystemError("EINVAL", `the ${what} ${String(value)} is not a whole number from ${least} to 2^53 - 1`);
}

/** A length that one typed array can have. A longer one would abort Node. */
export function viewLength(value: number | bigint): number {
  const length = byteCount("length", value, 1);
  if (length <= runtime.maxViewLength) return length;
  throw new SystemError(
    "ENOMEM",
    `${length} bytes are more than the ${runtime.maxViewLength} that this runtime can view; map a window with offset and length`,
  );
}

/** The file name of a shm_open name. The slash in front is optional. */
export function fileName(name: string): string {
  const bare = typeof name === "string" && name.startsWith("/") ? name.slice(1) : name;
  if (
    typeof bare !== "string" || bare === "" || bare === "." || bare === ".." || bare === CONTROL || bare.includes("/")
  ) {
    throw new SystemError("EINVAL", "a name is one component, such as /frames");
  }
  if (bare.length > NAME_MAX) throw new SystemError("ENAMETOOLONG", `a name has at most ${NAME_MAX} bytes`);
  return bare;
}

/** In milliseconds, from 0 up. */
export function checkedTimeout(timeout: number = Infinity): number {
  if (typeof timeout !== "number" || Number.isNaN(timeout)) {
    throw new SystemError("EINVAL", "the time-out is not a number");
  }
  return Math.max(0, timeout);
}

export function closedError(): SystemError {
  return new SystemError("EBADF", "it is closed");
}
