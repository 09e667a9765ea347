/**
 * Any number of futex waits with no thread each, through io_uring (Linux 6.7). A wait is queued before `wait` returns.
 *
 * A worker can be ended without running any more code. So the ring has no descriptor and no mapping of its own: it is
 * registered with its thread, lies in memory that the runtime frees, and goes when the thread does.
 */
import { attempt, ERRNO } from "../base/errno.ts";
import { withFd } from "../files/io.ts";
import { socketPair } from "../files/sockets.ts";
import { pageAlignedSharedBuffer, pageSize } from "../process/memory.ts";
import { check, errorOf, getInt64, setInt64, struct, SYSCALL, syscall } from "../runtime/libc.ts";
import { runtime } from "../runtime/runtime.ts";
import { EVERYONE, FUTEX2_SIZE_U32, futexWaitInBackground, type PendingWait, type WaitResult } from "./futex.ts";

/** Offsets in `io_uring_params`. `sqTail`, `cqHead`, `cqTail` and `cqes` hold offsets into the rings. */
const PARAMS = {
  size: 120,
  cqEntries: 4,
  flags: 8,
  sqTail: 44,
  sqes: 72,
  cqHead: 80,
  cqTail: 84,
  cqes: 100,
  rings: 112,
} as const;
const SQE = {
  size: 64,
  opcode: 0,
  flags: 1,
  fd: 4,
  addr2: 8,
  addr: 16,
  len: 24,
  opFlags: 28,
  userData: 32,
  addr3: 48,
} as const;
const CQE = { size: 16, userData: 0, result: 8 } as const;
const OPCODE = { ASYNC_CANCEL: 14, SEND: 26, FUTEX_WAIT: 51, FUTEX_WAKE: 52 } as const;
const SETUP = { CQSIZE: 8, NO_MMAP: 1 << 14, REGISTERED_FD_ONLY: 1 << 15, NO_SQARRAY: 1 << 16 } as const;
const ENTER = { GETEVENTS: 1, REGISTERED_RING: 16 } as const;
const IOSQE = { FIXED_FILE: 1, IO_LINK: 4, CQE_SKIP_SUCCESS: 64 } as const;
/** IORING_REGISTER_FILES, with IORING_REGISTER_USE_REGISTERED_RING. */
const REGISTER_FILES = 2 + 2 ** 31;
/** MSG_DONTWAIT and MSG_NOSIGNAL. */
const SEND_FLAGS = 0x4040;
const MATCH_ANY = 0xffffffff;
const SUBMISSIONS = 4;
/** They fit in one page. Further completions wait in the kernel until there is room. */
const COMPLETIONS = 128;

interface Operation {
  readonly opcode: number;
  readonly addr: number;
  readonly addr2?: number;
  readonly addr3?: number;
  readonly fd?: number;
  readonly len?: number;
  readonly flags?: number;
  readonly opFlags?: number;
}

const onFutex = (opcode: number, addr: number, value: number): Operation => ({
  opcode,
  addr,
  addr2: value >>> 0,
  addr3: MATCH_ANY,
  fd: FUTEX2_SIZE_U32,
});

export class FutexRing {
  /** The rings are its first page, and the submissions its second. */
  readonly #memory = new DataView(pageAlignedSharedBuffer(2 * pageSize()));
  readonly #words = new Uint32Array(this.#memory.buffer);
  readonly #start = runtime.addressOf(new Uint8Array(this.#memory.buffer));
  readonly #params = struct(PARAMS.size);
  readonly #ring: number;
  /** Follows each wait, and tells the event loop that it has been woken. */
  #notice: Operation | undefined;
  readonly #awaited = new Map<number, (result: number) => void>();
  #lastId = 0;
  #isWatching = false;

  /** Undefined if the kernel is too old, or a sandbox forbids it. */
  static open(): FutexRing | undefined {
    return attempt(() => {
      const ring = new FutexRing();
      if (!ring.#knowsFutexes()) return undefined;
      ring.#notice = runtime.adoptSocket ? ring.#openSocket() : onFutex(OPCODE.FUTEX_WAKE, ring.#tailAddress, 1);
      return ring;
    });
  }

  private constructor() {
    const { bytes, view } = this.#params;
    view.setUint32(PARAMS.cqEntries, COMPLETIONS, true);
    view.setUint32(PARAMS.flags, SETUP.CQSIZE | SETUP.NO_MMAP | SETUP.REGISTERED_FD_ONLY | SETUP.NO_SQARRAY, true);
    setInt64(view, PARAMS.rings, this.#start);
    setInt64(view, PARAMS.sqes, this.#start + pageSize());
    this.#ring = check(syscall(SYSCALL.io_uring_setup, SUBMISSIONS, bytes));
  }

  #knowsFutexes(): boolean {
    let answer = 0;
    this.#submit([onFutex(OPCODE.FUTEX_WAIT, this.#tailAddress, -1)], (result) => answer = result);
    return answer === -ERRNO.EAGAIN;
  }

  /** The ring owns one end, and the event loop the other. */
  #openSocket(): Operation {
    const [reader, writer] = socketPair();
    runtime.adoptSocket!(reader, () => this.#collect());
    const { bytes, view } = struct(4);
    view.setInt32(0, writer, true);
    withFd(writer, () => check(syscall(SYSCALL.io_uring_register, this.#ring, REGISTER_FILES, bytes, 1)));
    return { opcode: OPCODE.SEND, flags: IOSQE.FIXED_FILE, addr: this.#start, len: 1, opFlags: SEND_FLAGS };
  }

  /** Where the event loop takes no socket, another thread waits for the completions' tail to move. */
  async #watchTail(): Promise<void> {
    this.#isWatching = true;
    while (this.#awaited.size > 0) {
      await futexWaitInBackground(this.#tailAddress, this.#words[this.#wordAt(PARAMS.cqHead)]!);
      this.#collect();
    }
    this.#isWatching = false;
  }

  #wordAt(field: number): number {
    return this.#params.view.getUint32(field, true) / Uint32Array.BYTES_PER_ELEMENT;
  }

  get #tailAddress(): number {
    return this.#start + this.#params.view.getUint32(PARAMS.cqTail, true);
  }

  /** Each operation runs once the one before has succeeded. `done` gets the result of the first. */
  #submit(chain: readonly Operation[], done: (result: number) => void): number {
    const [memory, id, tail] = [this.#memory, ++this.#lastId, this.#wordAt(PARAMS.sqTail)];
    chain.forEach(({ opcode, addr, addr2 = 0, addr3 = 0, fd = 0, len = 0, flags = 0, opFlags = 0 }, index) => {
      const at = pageSize() + (this.#words[tail]! + index) % SUBMISSIONS * SQE.size;
      memory.setUint8(at + SQE.opcode, opcode);
      memory.setUint8(
        at + SQE.flags,
        flags | (index < chain.length - 1 ? IOSQE.IO_LINK : 0) | (index > 0 ? IOSQE.CQE_SKIP_SUCCESS : 0),
      );
      memory.setInt32(at + SQE.fd, fd, true);
      memory.setUint32(at + SQE.len, len, true);
      memory.setUint32(at + SQE.opFlags, opFlags, true);
      setInt64(memory, at + SQE.addr, addr);
      setInt64(memory, at + SQE.addr2, addr2);
      setInt64(memory, at + SQE.addr3, addr3);
      setInt64(memory, at + SQE.userData, index === 0 ? id : 0);
    });
    Atomics.add(this.#words, tail, chain.length);
    const submitted = syscall(SYSCALL.io_uring_enter, this.#ring, chain.length, 0, ENTER.REGISTERED_RING);
    const error = submitted > 0 ? undefined : errorOf(runtime.errno());
    Atomics.sub(this.#words, tail, chain.length - Math.max(0, submitted));
    if (error) throw error;
    this.#awaited.set(id, done);
    // One that fails at once, or is cancelled, sends no notice.
    this.#collect();
    return id;
  }

  #collect(): void {
    const [head, tail] = [this.#wordAt(PARAMS.cqHead), this.#wordAt(PARAMS.cqTail)];
    for (;;) {
      const first = this.#words[head]!;
      for (; this.#words[head] !== Atomics.load(this.#words, tail); Atomics.add(this.#words, head, 1)) {
        const at = this.#params.view.getUint32(PARAMS.cqes, true) + this.#words[head]! % COMPLETIONS * CQE.size;
        const id = getInt64(this.#memory, at + CQE.userData);
        this.#awaited.get(id)?.(this.#memory.getInt32(at + CQE.result, true));
        this.#awaited.delete(id);
      }
      if (this.#words[head]! - first >>> 0 < COMPLETIONS) return;
      syscall(SYSCALL.io_uring_enter, this.#ring, 0, 0, ENTER.GETEVENTS | ENTER.REGISTERED_RING);
    }
  }

  /** With `passesOn`, the kernel wakes the word's other waiters as soon as this one is woken. */
  wait(address: number, expected: number, passesOn: boolean): PendingWait {
    let id = 0;
    const result = new Promise<WaitResult>((resolve, reject) => {
      const others = passesOn ? [onFutex(OPCODE.FUTEX_WAKE, address, EVERYONE)] : [];
      id = this.#submit([onFutex(OPCODE.FUTEX_WAIT, address, expected), ...others, this.#notice!], (code) => {
        if (code >= 0) resolve("ok");
        else if (code === -ERRNO.EAGAIN) resolve("not-equal");
        else if (code === -ERRNO.ECANCELED) resolve("timed-out");
        else reject(errorOf(-code));
      });
      if (!runtime.adoptSocket && !this.#isWatching) void this.#watchTail();
    });
    const cancel = () => {
      if (this.#awaited.has(id)) this.#submit([{ opcode: OPCODE.ASYNC_CANCEL, addr: id }], () => {});
    };
    return { result, cancel };
  }
}
