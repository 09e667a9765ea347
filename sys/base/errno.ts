/** Linux's error numbers, which are the same on x86-64 and arm64. */
export const ERRNO = {
  EPERM: 1,
  ENOENT: 2,
  ESRCH: 3,
  EINTR: 4,
  EIO: 5,
  ENXIO: 6,
  E2BIG: 7,
  ENOEXEC: 8,
  EBADF: 9,
  ECHILD: 10,
  EAGAIN: 11,
  ENOMEM: 12,
  EACCES: 13,
  EFAULT: 14,
  EBUSY: 16,
  EEXIST: 17,
  EXDEV: 18,
  ENODEV: 19,
  ENOTDIR: 20,
  EISDIR: 21,
  EINVAL: 22,
  ENFILE: 23,
  EMFILE: 24,
  ENOTTY: 25,
  ETXTBSY: 26,
  EFBIG: 27,
  ENOSPC: 28,
  ESPIPE: 29,
  EROFS: 30,
  EMLINK: 31,
  EPIPE: 32,
  ERANGE: 34,
  EDEADLK: 35,
  ENAMETOOLONG: 36,
  ENOLCK: 37,
  ENOSYS: 38,
  ENOTEMPTY: 39,
  ELOOP: 40,
  ENODATA: 61,
  EPROTO: 71,
  EOVERFLOW: 75,
  EILSEQ: 84,
  EMSGSIZE: 90,
  ENOTSUP: 95,
  ECONNABORTED: 103,
  ENOTCONN: 107,
  ETIMEDOUT: 110,
  ECONNREFUSED: 111,
  ESTALE: 116,
  EDQUOT: 122,
  ECANCELED: 125,
  EOWNERDEAD: 130,
  ENOTRECOVERABLE: 131,
} as const;

/** The name of an error number. */
export type ErrnoName = keyof typeof ERRNO;

const NAMES = new Map(Object.entries(ERRNO).map(([name, number]) => [number as number, name as ErrnoName]));

/** The name of an error number. One that is not in the table becomes EIO. */
export function errnoName(errno: number): ErrnoName {
  return NAMES.get(errno) ?? "EIO";
}

/** A failure that is not a bug: a refused call, a bad argument, a missing facility. */
export class SystemError extends Error {
  /** The class's name. */
  override readonly name: string = "SystemError";
  /** The errno's name, such as `"EEXIST"`. */
  readonly code: ErrnoName;

  /** `message` says what failed and why. */
  constructor(code: ErrnoName, message: string = code) {
    super(message);
    this.code = code;
  }
}

export function hasCode(error: unknown, ...codes: ErrnoName[]): error is SystemError {
  return error instanceof SystemError && codes.includes(error.code);
}

/** Runs `action`, and gives undefined if it fails with one of `codes`, or with any errno if none is named. */
export function attempt<T>(action: () => T, ...codes: ErrnoName[]): T | undefined {
  try {
    return action();
  } catch (error) {
    if (error instanceof SystemError && (codes.length === 0 || codes.includes(error.code))) return undefined;
    throw error;
  }
}

/** Runs `action`, and turns a failure into "Cannot WHAT: cause", with the cause from `causes` if its errno is there. */
export function explained<T>(what: string, action: () => T, causes: Partial<Record<ErrnoName, string>> = {}): T {
  try {
    return action();
  } catch (error) {
    throw explanation(what, error, causes);
  }
}

/** What `explained` would throw. */
export function explanation(what: string, error: unknown, causes: Partial<Record<ErrnoName, string>> = {}): unknown {
  if (!(error instanceof SystemError) || error.message.startsWith("Cannot ")) return error;
  return new SystemError(error.code, `Cannot ${what}: ${causes[error.code] ?? error.message}`);
}
