import { O, S } from "../../sys/runtime/constants.ts";
import { self } from "../../sys/process/identity.ts";
import { realPath } from "../../sys/files/names.ts";
import { lstat } from "../../sys/files/stat.ts";
import { decodeC } from "../../sys/base/text.ts";
import { attempt } from "../../sys/base/errno.ts";
import { open, readSome, withFd } from "../../sys/files/io.ts";

const MAGIC = 0x7f454c46;
const CLASS_AT = 4;
/** Where the program headers are described, in the header of each ELF class. */
const LAYOUTS: Record<number, { offset: number; size: number; count: number; contentAt: number } | undefined> = {
  1: { offset: 28, size: 42, count: 44, contentAt: 4 },
  2: { offset: 32, size: 54, count: 56, contentAt: 8 },
};
const CLASS_32_BIT = 1;
const PT_INTERP = 3;

function linkingOf(path: string): string | undefined {
  const start = attempt(() => withFd(open(path, O.RDONLY), readSome));
  const layout = start && start.length >= 64 ? LAYOUTS[start[CLASS_AT]!] : undefined;
  if (!start || !layout) return undefined;
  const view = new DataView(start.buffer);
  const [first, size, count] = [
    view.getUint32(layout.offset, true),
    view.getUint16(layout.size, true),
    view.getUint16(layout.count, true),
  ];
  if (view.getUint32(0) !== MAGIC || first + size * count + 12 > start.length) return undefined;
  const headers = Array.from({ length: count }, (_, index) => first + index * size);
  const loader = headers.find((header) => view.getUint32(header, true) === PT_INTERP);
  if (loader === undefined) return "a static binary";
  if (start[CLASS_AT] === CLASS_32_BIT) return "a 32-bit program";
  const name = decodeC(start.subarray(view.getUint32(loader + layout.contentAt, true)));
  return name.includes("ld-musl") ? "a musl program" : undefined;
}

/** What a program is, if that keeps the C library out of it. Undefined if nothing does, or that cannot be told. */
export function whyBeyondLibrary(path: string): string | undefined {
  const stat = attempt(() => lstat(realPath(path)));
  const { uid, gid } = self();
  if (stat && stat.mode & S.ISUID && stat.uid !== uid) return "set-user-ID";
  if (stat && stat.mode & S.ISGID && stat.gid !== gid) return "set-group-ID";
  return linkingOf(path);
}
