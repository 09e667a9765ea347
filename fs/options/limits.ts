/** The bounds of one mount, beside those of the session's tables. docs/operating.md says what happens at each. */
export const LIMITS = {
  /** Names and unlinked objects. */
  inodes: 2 ** 20,
  pools: 256,
  /** Distinct expressions of pools. */
  poolExpressions: 4096,
  /** The bytes of one read or write request. */
  transfer: 2 ** 20,
  /** The bytes of one batch of a listing, during which the kernel lets nobody change the directory. */
  listing: 8192,
  /** The bytes that one copy_file_range moves, while other requests wait. */
  copy: 2 ** 23,
  /** The bytes of one write to the options file. */
  optionsText: 65536,
} as const;
