/** Received messages. A buffer of its own would cost more than all the rest of a small message's way. */

const SLAB_BYTES = 8192;
const LONGEST_ON_SLAB = 256;

let slab = new Int32Array(0);
let slabBuffer = slab.buffer;
/** In words. */
let used = 0;

/** Copies `length` bytes from `start`, a multiple of 8. `words` are the same memory as `bytes`. */
export function copyOf(bytes: Uint8Array, words: Int32Array, start: number, length: number): Uint8Array {
  if (length > LONGEST_ON_SLAB) return bytes.slice(start, start + length);
  const count = (length + 7 >> 3) * 2;
  // A slab that was transferred has no length.
  if (used + count >= slab.length) {
    slab = new Int32Array(slabBuffer = new ArrayBuffer(SLAB_BYTES));
    used = 0;
  }
  const [to, at, from] = [slab, used, start >> 2];
  for (let index = 0; index < count; index++) to[at + index] = words[from + index]!;
  used += count;
  return new Uint8Array(slabBuffer, at * 4, length);
}
