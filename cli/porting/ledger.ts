/** The file in which the C library records calls. preload/library/state/ledger.c has the same layout. */
import { LEDGER_VARIABLE } from "../../shm/protocol/layout.ts";
import { type Question, QUESTION_BYTES, readQuestion } from "../../shm/protocol/messages.ts";
import { attempt, explained } from "../../sys/base/errno.ts";
import { decodeC } from "../../sys/base/text.ts";
import { chmod } from "../../sys/files/attributes.ts";
import { close, ftruncate, open, pread, pwrite, withFd } from "../../sys/files/io.ts";
import { mkdirAt, realPath, removeTreeAt } from "../../sys/files/names.ts";
import { randomToken } from "../../sys/process/identity.ts";
import { AT, O } from "../../sys/runtime/constants.ts";
import { getInt64, setInt64, struct } from "../../sys/runtime/libc.ts";
import { runtime } from "../../sys/runtime/runtime.ts";

const HEADER = { pageSize: 0, used: 8, processes: 16, lost: 24, bytes: 1024 } as const;
const RECORD = {
  count: 0,
  error: 16,
  site: 24,
  call: 32,
  program: 32 + QUESTION_BYTES,
  module: 288 + QUESTION_BYTES,
  bytes: 1024,
};
const MAX_RECORDS = 2 ** 15;
/** The index and the table of objects follow the records. */
const FILE_BYTES = HEADER.bytes + MAX_RECORDS * RECORD.bytes + 2 ** 20;

/** Calls of one shape from one place, and the arguments of the first. */
export interface Entry {
  readonly count: number;
  /** The errno that they got here, or 0. */
  readonly error: number;
  readonly question: Question;
  readonly program: string;
  /** The program or library that made them, and the place in it that they return to. */
  readonly module: string;
  readonly offset: number;
}

export interface Recorded {
  readonly entries: Entry[];
  /** The programs that were started. */
  readonly started: { path: string; keepsLibrary: boolean }[];
  readonly processes: number;
  /** The calls that found the ledger full. */
  readonly lost: number;
}

export class Ledger {
  readonly #directory: string;
  readonly #path: string;
  readonly #fd: number;

  /** With a `pageSize`, programs are told that one. They may become another user, so only its name keeps it private. */
  constructor(pageSize = 0) {
    const make = (parent: string) => {
      const directory = `${realPath(parent)}/mmapfs-check-${randomToken()}`;
      return (mkdirAt(AT.FDCWD, directory, 0o700), directory);
    };
    this.#directory = attempt(() => make("/tmp")) ??
      explained("make a file for the calls; set TMPDIR", () => make(runtime.environment().TMPDIR ?? "."));
    this.#path = `${this.#directory}/${randomToken()}`;
    this.#fd = open(this.#path, O.RDWR | O.CREAT | O.EXCL, 0o600);
    const header = struct(HEADER.bytes);
    setInt64(header.view, HEADER.pageSize, pageSize);
    pwrite(this.#fd, header.bytes, 0);
    ftruncate(this.#fd, FILE_BYTES);
    chmod(this.#fd, 0o666);
    withFd(open(this.#directory, O.PATH), (fd) => chmod(fd, 0o711));
  }

  get variables(): Record<string, string> {
    return { [LEDGER_VARIABLE]: this.#path };
  }

  /** Reads it, and removes it. `first` is the program that was started from here. */
  finish(first: string | undefined): Recorded {
    const header = struct(HEADER.bytes);
    pread(this.#fd, header.bytes, 0);
    const [used, processes, lost] = [HEADER.used, HEADER.processes, HEADER.lost].map((at) => getInt64(header.view, at));
    const all = new Uint8Array(Math.max(0, Math.min(used!, MAX_RECORDS)) * RECORD.bytes);
    pread(this.#fd, all, HEADER.bytes);
    close(this.#fd);
    removeTreeAt(AT.FDCWD, this.#directory);
    const view = new DataView(all.buffer);
    const records = Array.from({ length: all.length / RECORD.bytes }, (_, index): Entry => {
      const at = index * RECORD.bytes;
      return {
        count: getInt64(view, at + RECORD.count),
        error: getInt64(view, at + RECORD.error),
        question: readQuestion(all.subarray(at + RECORD.call)),
        program: decodeC(all.subarray(at + RECORD.program, at + RECORD.module)),
        module: decodeC(all.subarray(at + RECORD.module, at + RECORD.bytes)),
        offset: getInt64(view, at + RECORD.site),
      };
    }).filter(({ count }) => count > 0);
    return {
      entries: records.filter(({ question }) => question.op !== 0n),
      started: records.filter(({ question }) => question.op === 0n)
        .map(({ module, question }) => ({ path: module, keepsLibrary: question.flags === 0n }))
        .concat(first ? [{ path: first, keepsLibrary: true }] : []),
      processes: processes!,
      lost: lost!,
    };
  }
}
