/** Messages as they go into a queue, and come out. */
import { SystemError } from "../../sys/base/errno.ts";

/** A Uint8Array on a plain ArrayBuffer, which `Response`, `Blob` and `crypto.subtle` accept. */
export type Bytes = ReturnType<Uint8Array["slice"]>;

/** What can be sent: the bytes of any view, or of a whole buffer. */
export type Message = ArrayBufferView | ArrayBufferLike;

export function bytesOf(message: Message): Uint8Array {
  if (message instanceof Uint8Array) return message;
  if (ArrayBuffer.isView(message)) return new Uint8Array(message.buffer, message.byteOffset, message.byteLength);
  if (message instanceof ArrayBuffer || message instanceof SharedArrayBuffer) return new Uint8Array(message);
  throw new SystemError(
    "EINVAL",
    "a message is bytes, such as a Uint8Array; encode text with a TextEncoder, or use a Channel",
  );
}

/** Node keeps an array of up to this many bytes in V8's own heap, where it is cheap to make. Deno does not. */
const LONGEST_ON_HEAP = 64;

/** A copy with a buffer of its own, so that a stream which takes that buffer over harms no other message. */
export function copyOf(bytes: Uint8Array, start: number, length: number): Bytes {
  if (length > LONGEST_ON_HEAP) return bytes.slice(start, start + length);
  const copy = new Uint8Array(length);
  for (let index = 0; index < length; index++) copy[index] = bytes[start + index]!;
  return copy;
}
