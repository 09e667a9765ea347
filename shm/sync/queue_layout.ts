/** A queue's bytes. docs/queue-format.md describes them, and examples/queue.h is the same in C. */
import { SystemError } from "../../sys/base/errno.ts";
import { encode } from "../../sys/base/text.ts";
import { initializeMutex, MUTEX_BYTES } from "../../sys/futex/robust.ts";
import { pageSize, roundUpToPage } from "../../sys/process/memory.ts";

const MAGIC = encode("mmapfs-Q");
const VERSION = 1;
export const LARGEST_CAPACITY = 2 ** 30;

/** Offsets in the object. */
export const HEADER = {
  version: 8,
  capacity: 12,
  ringOffset: 16,
  ringSize: 20,
  senders: 128,
  receivers: 256,
  size: 384,
} as const;
/** Offsets in the part for the senders, or for the receivers. The other end reads only the second cache line. */
export const END = { lock: 0, inHand: 56, progress: 64, hasEnded: 68, isEnding: 80 } as const;
/** A message's length, a check on it, and then its bytes. */
export const RECORD = { length: 0, check: 4, bytes: 8 } as const;

export interface Geometry {
  readonly capacity: number;
  readonly ringOffset: number;
  readonly ringSize: number;
}

/** The room that a message takes in the ring. */
export const recordSize = (length: number): number => RECORD.bytes + (length + 7 & ~7);

/** `count` is the progress word of the end that has come to this message. */
export const recordCheck = (length: number, count: number): number => ~(length ^ count);

export function geometryOf(capacity: number): Geometry {
  // The ring is never quite full, so equal positions mean an empty one.
  return { capacity, ringOffset: pageSize(), ringSize: roundUpToPage(recordSize(capacity) + 8) };
}

export function damaged(what: string): SystemError {
  return new SystemError("EINVAL", `the queue is damaged (${what}); unlink it and make a new one`);
}

export function newHeader({ capacity, ringOffset, ringSize }: Geometry): Uint8Array {
  const bytes = new Uint8Array(HEADER.size);
  const view = new DataView(bytes.buffer);
  bytes.set(MAGIC);
  view.setUint32(HEADER.version, VERSION, true);
  view.setUint32(HEADER.capacity, capacity, true);
  view.setUint32(HEADER.ringOffset, ringOffset, true);
  view.setUint32(HEADER.ringSize, ringSize, true);
  for (const end of [HEADER.senders, HEADER.receivers]) {
    initializeMutex(new Int32Array(bytes.buffer, end + END.lock, MUTEX_BYTES / 4));
  }
  return bytes;
}

export const notAQueue = (): SystemError => new SystemError("EINVAL", "it is not a queue");

/** Checks the header of a whole object. */
export function readHeader(object: Uint8Array): Geometry {
  if (object.length < HEADER.size || MAGIC.some((byte, at) => object[at] !== byte)) throw notAQueue();
  const field = (at: number) => new DataView(object.buffer, object.byteOffset).getUint32(at, true);
  if (field(HEADER.version) !== VERSION) {
    throw new SystemError(
      "EPROTO",
      `its format is version ${field(HEADER.version)}, and this release knows ${VERSION}`,
    );
  }
  const capacity = field(HEADER.capacity);
  if (capacity < 1 || capacity > LARGEST_CAPACITY) throw damaged("its capacity");
  const geometry = geometryOf(capacity);
  if (field(HEADER.ringOffset) !== geometry.ringOffset || field(HEADER.ringSize) !== geometry.ringSize) {
    throw damaged("its header");
  }
  if (object.length < geometry.ringOffset + geometry.ringSize) throw damaged("it has been cut short");
  return geometry;
}
