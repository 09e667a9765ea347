/** The file in which the preload library records calls. preload/library/base/call_log.h has the same layout. */
import { CALL_LOG_VARIABLE } from "../../shm/protocol/layout.ts";
import { type Question, QUESTION_BYTES, readQuestion, TEXT_BYTES } from "../../shm/protocol/messages.ts";
import { attempt, explained } from "../../sys/base/errno.ts";
import { decodeC } from "../../sys/base/text.ts";
import { chmod } from "../../sys/files/attributes.ts";
import { close, ftruncate, open, pread, pwrite, withFd } from "../../sys/files/io.ts";
import { mkdirAt, realPath, removeTreeAt } from "../../sys/files/names.ts";
import { randomToken } from "../../sys/process/identity.ts";
import { AT, O } from "../../sys/runtime/constants.ts";
import { getInt64, setInt64, struct } from "../../sys/runtime/libc.ts";
import { runtime } from "../../sys/runtime/runtime.ts";

export const HEADER = { pageSize: 0, used: 8, processes: 16, lost: 24, bytes: 1024 } as const;
export const RECORD = {
  count: 0,
  error: 16,
  program: 24,
  script: 32,
  call: 40,
  pathRole: 80,
  path: 40 + QUESTION_BYTES - TEXT_BYTES,
  function: 40 + QUESTION_BYTES,
  frames: 104 + QUESTION_BYTES,
  bytes: 1024,
};
export const FRAME = { module: 0, offset: 8, bytes: 16 } as const;
export const MAX_FRAMES = 16;
export const PATH_ROLE = { NAMED: 0, STARTED: 1, STARTED_WITHOUT_LIBRARY: 2, LOADED_LIBRARY: 3 } as const;
export const MAX_RECORDS = 2 ** 15;
/** The index and the table of objects follow the records. */
export const FILE_BYTES = HEADER.bytes + MAX_RECORDS * RECORD.bytes + 2 ** 20;

/** A program or library, and the place in it that a call returns to. */
export interface Frame {
  readonly module: string;
  readonly offset: number;
}

/** Calls of one shape from one place, and the arguments of the first. */
export interface Entry {
  readonly count: number;
  /** The errno that they got here, or 0. */
  readonly error: number;
  readonly question: Question;
  /** The function's name, for OP.OTHER. */
  readonly function: string;
  readonly program: string;
  /** The program's first argument that is a file, or "". */
  readonly script: string;
  /** That of the call itself, and then those of its callers. */
  readonly frames: readonly [Frame, ...Frame[]];
}

export interface Recorded {
  readonly entries: Entry[];
  /** The programs that were started. */
  readonly started: { path: string; keepsLibrary: boolean }[];
  /** Those in which the preload library ran. */
  readonly loaded: ReadonlySet<string>;
  readonly processes: number;
  /** The calls that found the call log full. */
  readonly lost: number;
}

export class CallLog {
  readonly #directory: string;
  readonly #path: string;
  readonly #fd: number;

  /** With a `pageSize`, programs are told that one. They may become another user, so only its name keeps it private. */
  constructor(pageSize = 0) {
    const make = (parent: string) => {
      const directory = `${realPath(parent)}/mmapfs-check-${randomToken()}`;
      mkdirAt(AT.FDCWD, directory, 0o700);
      return directory;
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
    return { [CALL_LOG_VARIABLE]: this.#path };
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
    const pathOf = (number: number) =>
      number < 1 ? "" : decodeC(all.subarray((number - 1) * RECORD.bytes + RECORD.path));
    const records = Array.from({ length: all.length / RECORD.bytes }, (_, index) => index * RECORD.bytes)
      .filter((at) => getInt64(view, at + RECORD.count) > 0)
      .map((at) => ({ at, question: readQuestion(all.subarray(at + RECORD.call)) }));
    const entries = records.filter(({ question }) => question.op !== 0n).map(({ at, question }): Entry => {
      const [own, ...callers] = Array.from(
        { length: MAX_FRAMES },
        (_, index) => at + RECORD.frames + index * FRAME.bytes,
      )
        .map((frame) => ({
          module: pathOf(getInt64(view, frame + FRAME.module)),
          offset: getInt64(view, frame + FRAME.offset),
        }));
      return {
        count: getInt64(view, at + RECORD.count),
        error: getInt64(view, at + RECORD.error),
        question,
        function: decodeC(all.subarray(at + RECORD.function)),
        program: pathOf(getInt64(view, at + RECORD.program)),
        script: pathOf(getInt64(view, at + RECORD.script)),
        frames: [own!, ...callers.filter(({ module }) => module !== "")],
      };
    });
    const pathsThat = (role: number) =>
      records.filter(({ at, question }) => question.op === 0n && getInt64(view, at + RECORD.pathRole) === role)
        .map(({ at }) => decodeC(all.subarray(at + RECORD.path)));
    return {
      entries,
      started: [
        ...pathsThat(PATH_ROLE.STARTED).concat(first ?? []).map((path) => ({ path, keepsLibrary: true })),
        ...pathsThat(PATH_ROLE.STARTED_WITHOUT_LIBRARY).map((path) => ({ path, keepsLibrary: false })),
      ],
      loaded: new Set(pathsThat(PATH_ROLE.LOADED_LIBRARY)),
      processes: processes!,
      lost: lost!,
    };
  }
}
