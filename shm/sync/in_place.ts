/** A message that the program reads or writes where it lies. Its end of the queue stays locked meanwhile. */
import { SystemError } from "../../sys/base/errno.ts";
import type { Bytes } from "./bytes.ts";
import type { QueueEnd } from "./queue_end.ts";

/** Room for one message, in the queue itself. Other senders wait until it is committed or cancelled. */
export interface Reservation extends Disposable {
  /** Write the message here, and do not touch it after `commit` or `cancel`. At first it holds old messages' bytes. */
  readonly bytes: Bytes;
  /** Sends its first `length` bytes, by default all. EBADF if it has ended. */
  commit(length?: number): void;
  /** Sends nothing. `using` does this unless it was committed. A second call does nothing. */
  cancel(): void;
}

/** The oldest message, still in the queue. Other receivers wait until it is released. */
export interface BorrowedMessage extends Disposable {
  /** After `release`, later messages overwrite it. */
  readonly bytes: Bytes;
  /** Gives its room back. A second call does nothing. */
  release(): void;
}

abstract class InHand {
  readonly bytes: Bytes;
  /** That of `bytes`, which is 0 once a stream has taken them over. */
  protected readonly length: number;
  readonly #end: QueueEnd;
  readonly #moveOn: (length: number) => void;
  readonly #afterUnlock: (() => void) | undefined;

  constructor(end: QueueEnd, bytes: Bytes, moveOn: (length: number) => void, afterUnlock?: () => void) {
    this.length = bytes.length;
    this.bytes = bytes;
    this.#end = end;
    this.#moveOn = moveOn;
    this.#afterUnlock = afterUnlock;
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
    this.#afterUnlock?.();
    return true;
  }

  /** For when the queue is closed. Like the views of a closed mapping, `bytes` then has no length. */
  end(): void {
    this[Symbol.dispose]();
    Object.defineProperties(this.bytes, { length: { value: 0 }, byteLength: { value: 0 } });
  }

  abstract [Symbol.dispose](): void;
}

export class Reserved extends InHand implements Reservation {
  commit(length: number = this.length): void {
    if (!Number.isInteger(length) || length < 0 || length > this.length) {
      throw new SystemError("EINVAL", `Cannot commit ${String(length)} bytes: ${this.length} were reserved`);
    }
    if (!this.finish(length)) throw new SystemError("EBADF", "Cannot commit a message: its reservation has ended");
  }

  cancel(): void {
    this.finish();
  }

  [Symbol.dispose](): void {
    this.cancel();
  }
}

export class Borrowed extends InHand implements BorrowedMessage {
  release(): void {
    this.finish(this.length);
  }

  [Symbol.dispose](): void {
    this.release();
  }
}
