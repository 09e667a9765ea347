/** What a program's file says of whether the preload library can get into it. */
import { attempt } from "../../sys/base/errno.ts";
import { decode, decodeC } from "../../sys/base/text.ts";
import { open, pread, withFd } from "../../sys/files/io.ts";
import { realPath } from "../../sys/files/names.ts";
import { lstat } from "../../sys/files/stat.ts";
import { self } from "../../sys/process/identity.ts";
import { O, S } from "../../sys/runtime/constants.ts";
import { getInt64, struct } from "../../sys/runtime/libc.ts";

const MAGIC = 0x7f454c46;
const CLASS_64_BIT = 2;
/** Offsets in the 64-bit headers: of the file, of a segment and of a section. */
const FILE = { class: 4, segments: 32, sections: 40, segmentCount: 56, sectionNames: 62, bytes: 64 } as const;
const SEGMENT = { type: 0, offset: 8, bytes: 56 } as const;
const SECTION = { offset: 24, size: 32, bytes: 64 } as const;
const PT_INTERP = 3;
const MOST_TEXT_BYTES = 4096;

function linkingOf(fd: number): string | undefined {
  const read = (offset: number, length: number) => {
    const part = struct(Math.max(0, length));
    pread(fd, part.bytes, offset);
    return part;
  };
  const file = read(0, FILE.bytes).view;
  if (file.getUint32(0) !== MAGIC) return undefined;
  if (file.getUint8(FILE.class) !== CLASS_64_BIT) return "a 32-bit program";
  const names =
    read(getInt64(file, FILE.sections) + file.getUint16(FILE.sectionNames, true) * SECTION.bytes, SECTION.bytes).view;
  const readNames = () =>
    read(getInt64(names, SECTION.offset), Math.min(getInt64(names, SECTION.size), MOST_TEXT_BYTES)).bytes;
  // Go makes its own system calls, also where it is linked to libc.
  if (/\0\.(go\.buildinfo|gopclntab)\0/.test(attempt(() => decode(readNames())) ?? "")) return "a Go program";
  const segments = Array.from(
    { length: file.getUint16(FILE.segmentCount, true) },
    (_, index) => read(getInt64(file, FILE.segments) + index * SEGMENT.bytes, SEGMENT.bytes).view,
  );
  const loader = segments.find((segment) => segment.getUint32(SEGMENT.type, true) === PT_INTERP);
  if (!loader) return "a static binary";
  return decodeC(read(getInt64(loader, SEGMENT.offset), MOST_TEXT_BYTES).bytes).includes("ld-musl")
    ? "a musl program"
    : undefined;
}

/**
 * What a program is, if that keeps the preload library out of it. Undefined if nothing does, or that cannot be told.
 */
export function whyBeyondLibrary(path: string): string | undefined {
  const stat = attempt(() => lstat(realPath(path)));
  const { uid, gid } = self();
  if (stat && stat.mode & S.ISUID && stat.uid !== uid) return "set-user-ID";
  if (stat && stat.mode & S.ISGID && stat.gid !== gid) return "set-group-ID";
  return attempt(() =>
    withFd(open(path, O.RDONLY | O.NONBLOCK), (fd) => {
      const start = new Uint8Array(MOST_TEXT_BYTES);
      pread(fd, start, 0);
      const interpreter = /^#!\s*(\S+)/.exec(decodeC(start))?.[1];
      const kind = interpreter && attempt(() => withFd(open(interpreter, O.RDONLY | O.NONBLOCK), linkingOf));
      return kind ? `a script for ${kind}` : linkingOf(fd);
    })
  );
}
