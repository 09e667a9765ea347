/** A message that the program reads or writes where it lies. Its end of the queue stays locked meanwhile. */
import { SystemError } from "../../sys/base/errno.ts";
import type { QueueEnd } from "./queue_end.ts";

/** Room for one message, in the queue itself. Other senders wait until it is committed or cancelled. */
export interface Reservation extends Disposable {
  /** Write the message here, and do not touch it after `commit` or `cancel`. At first it holds old messages' bytes. */
  readonly bytes: Uint8Array;
  /** Sends its first `length` bytes, by default all. EBADF if it has ended. */
  commit(length?: number): void;
  /** Sends nothing. `using` does this unless it was committed. A second call does nothing. */
  cancel(): void;
}

/** The oldest message, still in the queue. Other receivers wait until it is released. */
export interface BorrowedMessage extends Disposable {
  /** After `release`, later messages overwrite it. */
  readonly bytes: Uint8Array;
  /** Gives its room back. A second call does nothing. */
  release(): void;
}

abstract class InHand {
  readonly bytes: Uint8Array;
  readonly #end: QueueEnd;
  readonly #moveOn: (length: number) => void;

  constructor(end: QueueEnd, bytes: Uint8Array, moveOn: (length: number) => void) {
    this.bytes = bytes;
    this.#end = end;
    this.#moveOn = moveOn;
    end.markInHand(end.count);
    end.lock.keep(this);
  }

  /** Moves the end past `length` bytes, if any are given, and unlocks it. False if that was done already. */
  protected finish(length?: number): boolean {
    const end = this.#end;
    if (!end.lock.isKeptBy(this)) return false;
    try {
      if (length !== undefined) this.#moveOn(length);
      end.clearInHand();
    } finally {
      end.lock.letGo();
    }
    return true;
  }

  abstract end(): void;

  [Symbol.dispose](): void {
    this.end();
  }
}

export class Reserved extends InHand implements Reservation {
  commit(length: number = this.bytes.length): void {
    if (!Number.isInteger(length) || length < 0 || length > this.bytes.length) {
      throw new SystemError("EINVAL", `Cannot commit ${String(length)} bytes: ${this.bytes.length} were reserved`);
    }
    if (!this.finish(length)) throw new SystemError("EBADF", "Cannot commit a message: its reservation has ended");
  }

  cancel(): void {
    this.finish();
  }

  end(): void {
    this.cancel();
  }
}

export class Borrowed extends InHand implements BorrowedMessage {
  release(): void {
    this.finish(this.bytes.length);
  }

  end(): void {
    this.release();
  }
}
