/** What the rules need to remember of each object under the preload driver, where no filesystem keeps it. */
import { readMark, writeMark } from "../../../shm/store/metadata.ts";
import { attempt } from "../../../sys/base/errno.ts";
import { asPermitted } from "../../../sys/files/attributes.ts";
import { endedWatches, openWatches, watchOf } from "../../../sys/files/inode_watches.ts";
import { printError } from "../../../sys/files/io.ts";
import type { Board } from "../../state/board.ts";

export interface History {
  readonly ino: number;
  isMapped: boolean;
  /** ftruncate has given it a size, perhaps of 0. */
  isSized: boolean;
  /** The size that it was last refused, or 0 if a resize has succeeded since. */
  refusedSize: number;
}

/** Plain data, so that it can pass to another process with the descriptor. */
export interface SavedHistories {
  readonly watches: number | undefined;
  readonly entries: [watch: number, history: History][];
}

/** A disk gives an inode number out again at once, so an object is known by its inotify watch. */
export class Histories {
  readonly #board: Board;
  readonly #keepsMarks: boolean;
  readonly #byWatch: Map<number, History>;
  #watches: number | undefined;
  #hasWarned = false;

  /** With `keepsMarks`, a mapping is also recorded on the file, as a backing directory has it. */
  constructor(board: Board, keepsMarks: boolean, saved?: SavedHistories) {
    this.#board = board;
    this.#keepsMarks = keepsMarks;
    this.#watches = saved?.watches;
    this.#byWatch = new Map(saved?.entries);
    for (const history of this.#byWatch.values()) board.noteRefusal(history, history.refusedSize);
  }

  get isEmpty(): boolean {
    return this.#byWatch.size === 0;
  }

  /** Forgets the objects that have gone. */
  prune(): void {
    for (const watch of this.#watches === undefined ? [] : endedWatches(this.#watches)) {
      const history = this.#byWatch.get(watch);
      if (history) this.#board.noteRefusal(history, 0);
      this.#byWatch.delete(watch);
    }
  }

  of(fd: number, ino: number): History {
    const watch = attempt(() => asPermitted(fd, () => watchOf(this.#watches ??= openWatches(), fd)));
    const history = this.#byWatch.get(watch!) ?? { ino, isMapped: false, isSized: false, refusedSize: 0 };
    if (watch !== undefined) this.#byWatch.set(watch, history);
    else if (!this.#hasWarned) {
      this.#hasWarned = true;
      printError("mmapfs: inotify cannot watch an object, so freeze may miss it; raise fs.inotify.max_user_watches");
    }
    history.isMapped ||= this.#keepsMarks && ["mapped", "damaged"].includes(attempt(() => readMark(fd)) ?? "");
    return history;
  }

  markMapped(fd: number, history: History): void {
    if (this.#keepsMarks && !history.isMapped) attempt(() => asPermitted(fd, () => writeMark(fd, "mapped")));
    history.isMapped = true;
  }

  save(): SavedHistories {
    return { watches: this.#watches, entries: [...this.#byWatch] };
  }
}
