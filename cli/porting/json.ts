/** Reads a JSON file that a person or another system may have saved. */
import { SystemError } from "../../sys/base/errno.ts";

/** PowerShell's `>` writes UTF-16, and some editors add a byte order mark. JSON starts with an ASCII character. */
function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const encoding = first === 0xff || second === 0 ? "utf-16le" : first === 0xfe || first === 0 ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding).decode(bytes);
}

// deno-lint-ignore no-control-regex
const STRING = /"(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u[\da-fA-F]{4})*"/y;
const SCALAR = /true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;

/**
 * Where a text stops being JSON. Each runtime words JSON.parse's error differently, and some leave the position out.
 */
function faultIn(text: string): number {
  let at = 0;
  function take(pattern: RegExp): boolean {
    while (/[ \t\r\n]/.test(text[at] ?? "")) at++;
    pattern.lastIndex = at;
    if (!pattern.test(text)) return false;
    at = pattern.lastIndex;
    return true;
  }
  function items(item: () => boolean, end: RegExp): boolean {
    if (take(end)) return true;
    do if (!item()) return false; while (take(/,/y));
    return take(end);
  }
  const member = () => take(STRING) && take(/:/y) && value();
  const value = (): boolean =>
    take(/\{/y) ? items(member, /\}/y) : take(/\[/y) ? items(value, /\]/y) : take(STRING) || take(SCALAR);
  if (value()) take(/$/y);
  return at;
}

export function parseJson(bytes: Uint8Array): unknown {
  const text = decodeText(bytes);
  try {
    return JSON.parse(text);
  } catch {
    const at = faultIn(text.slice(0, /[[{]{1000}/.exec(text)?.index));
    const lines = text.slice(0, at).split("\n");
    const fault = at === text.length ? "its JSON ends too soon" : "its JSON is broken";
    throw new SystemError("EINVAL", `${fault}, at line ${lines.length}, column ${lines.at(-1)!.length + 1}`);
  }
}
