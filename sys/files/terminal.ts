import { libc, struct } from "../runtime/libc.ts";

const TIOCGWINSZ = 0x5413;
/** Offsets and bits of `struct termios`. */
const TERMIOS = { size: 64, lflag: 12, ICANON: 2, ECHO: 8 } as const;
const TCSANOW = 0;

/** The size of the terminal on `fd`, or undefined if it is not one. */
export function terminalSize(fd: number): { rows: number; columns: number } | undefined {
  if (libc.isatty(fd) !== 1) return undefined;
  const { bytes, view } = struct(8);
  libc.ioctl(fd, TIOCGWINSZ, bytes);
  return { rows: view.getUint16(0, true) || 24, columns: view.getUint16(2, true) || 80 };
}

/** Makes each key readable at once, without echo. Gives the function that undoes it, or undefined for no terminal. */
export function readKeys(fd: number): (() => void) | undefined {
  const { bytes, view } = struct(TERMIOS.size);
  if (libc.tcgetattr(fd, bytes) !== 0) return undefined;
  const before = bytes.slice();
  view.setUint32(TERMIOS.lflag, view.getUint32(TERMIOS.lflag, true) & ~(TERMIOS.ICANON | TERMIOS.ECHO), true);
  libc.tcsetattr(fd, TCSANOW, bytes);
  return () => void libc.tcsetattr(fd, TCSANOW, before);
}
