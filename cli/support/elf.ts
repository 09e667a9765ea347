import { O } from "../../sys/constants.ts";
import { attempt } from "../../sys/errno.ts";
import { open, readSome, withFd } from "../../sys/io.ts";

const MAGIC = 0x7f454c46;
const CLASS_AT = 4;
/** Where the program headers are described, in the header of each ELF class. */
const LAYOUTS: Record<number, { offset: number; size: number; count: number } | undefined> = {
  1: { offset: 28, size: 42, count: 44 },
  2: { offset: 32, size: 54, count: 56 },
};
const PT_INTERP = 3;

/** Whether a program is an ELF file that asks for no dynamic loader. False if that cannot be told. */
export function isStaticBinary(path: string): boolean {
  const start = attempt(() => withFd(open(path, O.RDONLY), readSome));
  const layout = start && start.length >= 64 ? LAYOUTS[start[CLASS_AT]!] : undefined;
  if (!start || !layout) return false;
  const view = new DataView(start.buffer);
  const [first, size, count] = [
    view.getUint32(layout.offset, true),
    view.getUint16(layout.size, true),
    view.getUint16(layout.count, true),
  ];
  if (view.getUint32(0) !== MAGIC || first + size * count + 4 > start.length) return false;
  return !Array.from({ length: count }, (_, index) => view.getUint32(first + index * size, true)).includes(PT_INTERP);
}
