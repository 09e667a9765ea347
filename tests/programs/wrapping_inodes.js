/** Loaded into a server by --import: regular files get one of four inode numbers, as after a wrap of 32-bit ones. */
import { libc } from "../../dist/sys/runtime/libc.js";

const STATX = { mode: 28, ino: 32, birthNanoseconds: 88 };
libc.statx(-100, new Uint8Array(1), 0, 0, new Uint8Array(256));
const { statx } = libc;
libc.statx = (...args) => {
  const result = statx(...args);
  const view = new DataView(args[4].buffer);
  if (result === 0 && view.getUint16(STATX.mode, true) >> 12 === 8) {
    const ino = view.getUint32(STATX.ino, true);
    view.setBigUint64(STATX.ino, BigInt(1_000_000 + ino % 4), true);
    // Files that are 2^32 creations apart are not born in one tick of the clock.
    view.setUint32(STATX.birthNanoseconds, ino, true);
  }
  return result;
};
