/** A channel's default messages: JSON in UTF-8, written into the queue and read from it with no buffer between. */
import { SystemError } from "../../sys/base/errno.ts";
import { shortAscii } from "../../sys/base/text.ts";
import type { Reader, Writer } from "./bytes.ts";
import type { QueueRing } from "./queue_ring.ts";
import { type Attempt, WaitWord } from "./wait_word.ts";

const [encoder, decoder] = [new TextEncoder(), new TextDecoder("utf-8", { fatal: true })];
/** A loop writes this much sooner than the runtime's encoder starts. */
const SHORT_TEXT = 64;
const NOT_ASCII = /[^ -~]/;

function textOf(value: unknown): string {
  // A Buffer has a form of its own in JSON, from which Buffer.from makes it again.
  if ((ArrayBuffer.isView(value) && !("toJSON" in value)) || value instanceof ArrayBuffer) {
    throw new SystemError(
      "EINVAL",
      "Cannot send bytes as JSON: they would arrive as an object; use a Queue, or a codec",
    );
  }
  const text = JSON.stringify(value);
  if (text !== undefined) return text;
  throw new SystemError("EINVAL", `Cannot send a value of type ${typeof value}: JSON has no such value`);
}

/** In UTF-8. JSON.stringify leaves no surrogate without its pair, and a pair takes four bytes. */
function lengthOf(text: string): number {
  let length = text.length;
  for (let at = NOT_ASCII.test(text) ? 0 : length; at < text.length; at++) {
    const unit = text.charCodeAt(at);
    if (unit >= 0x80) length += unit < 0x800 || (unit >= 0xd800 && unit < 0xe000) ? 1 : 2;
  }
  return length;
}

const writeText: Writer<string> = (ring, start, length, text) => {
  if (length <= SHORT_TEXT && length === text.length) {
    for (let at = 0; at < length; at++) ring[start + at] = text.charCodeAt(at);
    return;
  }
  // Node 26 can stop short where the room is exactly enough.
  const { written } = encoder.encodeInto(text, ring.subarray(start, start + length));
  if (written < length) ring.set(encoder.encode(text), start);
};

/** It gives an error where it might throw one, so that the message is taken. */
const readText: Reader<string | Error> = (ring, start, length) => {
  try {
    return shortAscii(ring, start, start + length) ?? decoder.decode(ring.subarray(start, start + length));
  } catch (error) {
    return error as Error;
  }
};

/** The value is encoded now. */
export function sendingJson(ring: QueueRing, value: unknown): Attempt<void> {
  const text = textOf(value);
  const length = lengthOf(text);
  return () => ring.sendBy(writeText, text, length);
}

export function receiveJson(ring: QueueRing): unknown {
  const text = ring.receiveBy(readText, undefined);
  if (text instanceof WaitWord) return text;
  try {
    if (typeof text !== "string") throw text;
    return JSON.parse(text);
  } catch (error) {
    throw new SystemError("EINVAL", `Cannot read a message as JSON: ${(error as Error).message}`);
  }
}
