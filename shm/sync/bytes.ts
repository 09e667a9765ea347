/** Messages as they go into a queue, and come out. */
import { SystemError } from "../../sys/base/errno.ts";

/** A Uint8Array on a plain ArrayBuffer, which `Response`, `Blob` and `crypto.subtle` accept. */
export type Bytes = ReturnType<Uint8Array["slice"]>;

/** What can be sent: the bytes of any view, or of a whole buffer. */
export type Message = ArrayBufferView | ArrayBufferLike;

const NOT_BYTES = "a message is bytes, such as a Uint8Array; encode text with a TextEncoder, or use a Channel";

export function bytesOf(message: Message, complaint = NOT_BYTES): Uint8Array {
  if (message instanceof Uint8Array) return message;
  if (ArrayBuffer.isView(message)) return new Uint8Array(message.buffer, message.byteOffset, message.byteLength);
  if (message instanceof ArrayBuffer || message instanceof SharedArrayBuffer) return new Uint8Array(message);
  throw new SystemError("EINVAL", complaint);
}

/** Puts a message of `length` bytes into the ring, or takes one out. */
export type Writer<T> = (ring: Uint8Array, start: number, length: number, message: T) => void;
export type Reader<T, Into = undefined> = (ring: Uint8Array, start: number, length: number, into: Into) => T;

export const writeBytes: Writer<Uint8Array> = (ring, start, _length, message) => ring.set(message, start);

/** Node keeps an array of up to this many bytes in V8's own heap, where it is cheap to make. Deno does not. */
const LONGEST_ON_HEAP = 64;

/** A copy with a buffer of its own, so that a stream which takes that buffer over harms no other message. */
export function copyOf(bytes: Uint8Array, start: number, length: number): Bytes {
  if (length > LONGEST_ON_HEAP) return bytes.slice(start, start + length);
  const copy = new Uint8Array(length);
  for (let index = 0; index < length; index++) copy[index] = bytes[start + index]!;
  return copy;
}

/** Gives the length. */
export function copyInto(bytes: Uint8Array, start: number, length: number, into: Uint8Array): number {
  if (length > into.length) {
    throw new SystemError("EMSGSIZE", `the next message has ${length} bytes, and the buffer only ${into.length}`);
  }
  if (length > LONGEST_ON_HEAP) into.set(bytes.subarray(start, start + length));
  else for (let index = 0; index < length; index++) into[index] = bytes[start + index]!;
  return length;
}
