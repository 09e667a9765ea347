/**
 * Names are bytes to the kernel. Here they are strings: valid UTF-8 is decoded, and any other byte B becomes the lone
 * surrogate U+DC00 + B, so that every name makes the round trip.
 */
import { SystemError } from "./errno.ts";

const ESCAPE_BASE = 0xdc00;
const ESCAPED_BYTE = /([\udc80-\udcff])/u;
const encoder = new TextEncoder();
const strictDecoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

function decodeOrUndefined(bytes: Uint8Array): string | undefined {
  try {
    return strictDecoder.decode(bytes);
  } catch {
    return undefined;
  }
}

export function decode(bytes: Uint8Array): string {
  let text = decodeOrUndefined(bytes);
  if (text !== undefined) return text;
  text = "";
  for (let at = 0; at < bytes.length;) {
    const lead = bytes[at]!;
    const width = lead < 0xc0 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
    const character = lead < 0x80 ? String.fromCharCode(lead) : decodeOrUndefined(bytes.subarray(at, at + width));
    text += character ?? String.fromCharCode(ESCAPE_BASE + lead);
    at += character === undefined ? 1 : width;
  }
  return text;
}

/** A short ASCII text is quicker to build than to hand to the runtime's decoder. */
const SHORT_TEXT = 48;
const unitsOf = Array.from({ length: SHORT_TEXT + 1 }, (_, length) => Array<number>(length).fill(0));

/** Undefined for any other text. */
export function shortAscii(bytes: Uint8Array, start: number, end: number): string | undefined {
  const units = unitsOf[end - start];
  let bits = units ? 0 : 0x80;
  for (let at = 0; units && at < units.length; at++) bits |= units[at] = bytes[start + at]!;
  return bits < 0x80 ? String.fromCharCode.apply(null, units!) : undefined;
}

/** `decode` for a part of a buffer. */
export function decodePart(bytes: Uint8Array, start: number, end: number): string {
  return shortAscii(bytes, start, end) ?? decode(bytes.subarray(start, end));
}

/** Decodes up to the first NUL. */
export function decodeC(bytes: Uint8Array): string {
  const end = bytes.indexOf(0);
  return decode(end < 0 ? bytes : bytes.subarray(0, end));
}

export function concat(parts: readonly Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

export function encode(text: string): Uint8Array {
  if (!ESCAPED_BYTE.test(text)) return encoder.encode(text);
  const parts = text.split(ESCAPED_BYTE);
  return concat(parts.map((part, i) => i % 2 ? Uint8Array.of(part.charCodeAt(0) - ESCAPE_BASE) : encoder.encode(part)));
}

/** C strings, one after another. */
export const encodeList = (texts: readonly string[]): Uint8Array => encode(texts.map((text) => `${text}\0`).join(""));

const PATH_MAX = 4096;
const scratch = Array.from({ length: 4 }, () => new Uint8Array(PATH_MAX));
let turn = 0;

/** `text` as a C string, for one synchronous call: the buffer is used again four calls later. */
export function cString(text: string): Uint8Array {
  const buffer = scratch[turn++ & 3]!;
  let length = 0;
  for (; length < text.length && length < PATH_MAX; length++) {
    const unit = text.charCodeAt(length);
    if (unit === 0 || unit >= 0x80) break;
    buffer[length] = unit;
  }
  if (length < text.length) {
    const bytes = encode(text);
    if (bytes.includes(0)) throw new SystemError("EINVAL", "the name contains a NUL");
    length = bytes.length;
    buffer.set(bytes.subarray(0, PATH_MAX));
  }
  if (length >= PATH_MAX) throw new SystemError("ENAMETOOLONG", "the name is too long");
  buffer[length] = 0;
  return buffer;
}
