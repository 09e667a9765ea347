/** Any number of futex waits with no thread, through io_uring (Linux 6.7). A wait is queued before `wait` returns. */
import { attempt, ERRNO } from "../base/errno.ts";
import { close } from "../files/io.ts";
import { MAP, mmap, PROT } from "../process/memory.ts";
import { check, errorOf, getInt64, setInt64, struct, SYSCALL, syscall } from "../runtime/libc.ts";
import { runtime } from "../runtime/runtime.ts";
import { FUTEX2_SIZE_U32, type PendingWait, type WaitResult } from "./futex.ts";

/** Offsets in `io_uring_params`. Those from `sqTail` on hold offsets into the rings. */
const PARAMS = { size: 120, cqEntries: 4, flags: 8, sqTail: 44, cqHead: 80, cqTail: 84, cqes: 100 } as const;
const SQE = { size: 64, opcode: 0, fd: 4, addr2: 8, addr: 16, userData: 32, addr3: 48 } as const;
const CQE = { size: 16, userData: 0, result: 8 } as const;
const OPCODE = { ASYNC_CANCEL: 14, FUTEX_WAIT: 51 } as const;
const SETUP_CQSIZE = 8;
const ENTER_GETEVENTS = 1;
const OFFSET_SQES = 0x10000000;
const MATCH_ANY = 0xffffffff;
/** Further completions wait in the kernel until there is room. */
const COMPLETIONS = 256;

export class FutexRing {
  readonly #fd: number;
  readonly #params: DataView;
  readonly #words: Uint32Array;
  readonly #rings: DataView;
  /** The one submission slot: each entry is submitted at once. */
  readonly #entry: DataView;
  readonly #awaited = new Map<number, (result: number) => void>();
  #lastId = 0;

  /** Undefined if the kernel is too old, or a sandbox forbids it. */
  static open(): FutexRing | undefined {
    const { bytes, view } = struct(PARAMS.size);
    view.setUint32(PARAMS.cqEntries, COMPLETIONS, true);
    view.setUint32(PARAMS.flags, SETUP_CQSIZE, true);
    const fd = attempt(() => check(syscall(SYSCALL.io_uring_setup, 1, bytes)));
    if (fd === undefined) return undefined;
    const ring = attempt(() => new FutexRing(fd, view));
    if (ring && attempt(() => ring.#knowsFutexes())) return ring;
    close(fd);
    return undefined;
  }

  private constructor(fd: number, params: DataView) {
    const share = (length: number, offset: number) =>
      runtime.view(mmap(0, length, PROT.READ | PROT.WRITE, MAP.SHARED, fd, offset), length);
    this.#fd = fd;
    this.#params = params;
    const rings = share(params.getUint32(PARAMS.cqes, true) + COMPLETIONS * CQE.size, 0);
    this.#words = new Uint32Array(rings);
    this.#rings = new DataView(rings);
    this.#entry = new DataView(share(SQE.size, OFFSET_SQES));
  }

  #knowsFutexes(): boolean {
    let answer = 0;
    const zero = struct(4).bytes;
    this.#submit(OPCODE.FUTEX_WAIT, runtime.addressOf(zero), 1, (result) => answer = result);
    this.#collect();
    return answer === -ERRNO.EAGAIN;
  }

  #wordAt(field: number): number {
    return this.#params.getUint32(field, true) / Uint32Array.BYTES_PER_ELEMENT;
  }

  #submit(opcode: number, addr: number, value: number, done: (result: number) => void): number {
    const [entry, id, waits] = [this.#entry, ++this.#lastId, opcode === OPCODE.FUTEX_WAIT];
    entry.setUint8(SQE.opcode, opcode);
    entry.setInt32(SQE.fd, waits ? FUTEX2_SIZE_U32 : 0, true);
    setInt64(entry, SQE.addr, addr);
    setInt64(entry, SQE.addr2, value >>> 0);
    setInt64(entry, SQE.addr3, waits ? MATCH_ANY : 0);
    setInt64(entry, SQE.userData, id);
    Atomics.add(this.#words, this.#wordAt(PARAMS.sqTail), 1);
    if (syscall(SYSCALL.io_uring_enter, this.#fd, 1) !== 1) {
      const error = errorOf(runtime.errno());
      Atomics.sub(this.#words, this.#wordAt(PARAMS.sqTail), 1);
      throw error;
    }
    this.#awaited.set(id, done);
    return id;
  }

  #collect(): void {
    syscall(SYSCALL.io_uring_enter, this.#fd, 0, 0, ENTER_GETEVENTS);
    const [head, tail] = [this.#wordAt(PARAMS.cqHead), this.#wordAt(PARAMS.cqTail)];
    for (; this.#words[head] !== Atomics.load(this.#words, tail); Atomics.add(this.#words, head, 1)) {
      const at = this.#params.getUint32(PARAMS.cqes, true) + this.#words[head]! % COMPLETIONS * CQE.size;
      const id = getInt64(this.#rings, at + CQE.userData);
      this.#awaited.get(id)!(this.#rings.getInt32(at + CQE.result, true));
      this.#awaited.delete(id);
    }
  }

  /** Runs while anything is awaited, and so keeps the process alive for just that long. */
  async #pump(): Promise<void> {
    while (this.#awaited.size > 0) {
      await runtime.readable(this.#fd);
      this.#collect();
    }
  }

  wait(address: number, expected: number): PendingWait {
    let id = 0;
    const result = new Promise<WaitResult>((resolve, reject) => {
      id = this.#submit(OPCODE.FUTEX_WAIT, address, expected, (code) => {
        if (code >= 0) resolve("ok");
        else if (code === -ERRNO.EAGAIN) resolve("not-equal");
        else if (code === -ERRNO.ECANCELED) resolve("timed-out");
        else reject(errorOf(-code));
      });
      if (this.#awaited.size === 1) void this.#pump();
    });
    return { result, cancel: () => void (this.#awaited.has(id) && this.#submit(OPCODE.ASYNC_CANCEL, id, 0, () => {})) };
  }
}
