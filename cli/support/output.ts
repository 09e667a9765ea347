import { attempt, explained } from "../../sys/base/errno.ts";
import { ftruncate, open, writeAll } from "../../sys/files/io.ts";
import { unlinkAt } from "../../sys/files/names.ts";
import { lstat } from "../../sys/files/stat.ts";
import { terminalSize } from "../../sys/files/terminal.ts";
import { AT, O } from "../../sys/runtime/constants.ts";
import { runtime } from "../../sys/runtime/runtime.ts";

export function print(text: string): void {
  writeAll(1, `${text}\n`);
}

/** Control and direction characters, and the stand-ins for bytes that are not UTF-8. */
const UNPRINTABLE = /[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const hex = (code: number, digits: number) => code.toString(16).padStart(digits, "0");

/** Makes a name safe to show on a terminal. */
export function escapeControls(text: string): string {
  return text.replace(UNPRINTABLE, (character) => {
    const code = character.charCodeAt(0);
    const named = { "\n": "\\n", "\t": "\\t", "\r": "\\r" }[character];
    return named ?? (code < 0x80 || (code & 0xff00) === 0xdc00 ? `\\x${hex(code & 0xff, 2)}` : `\\u${hex(code, 4)}`);
  });
}

/** JSON with nothing in it that a terminal would act on: one line, unless it is indented. */
export function toJson(value: unknown, indent = 0): string {
  const escape = (character: string) => character === "\n" ? character : `\\u${hex(character.charCodeAt(0), 4)}`;
  return JSON.stringify(value, null, indent).replace(UNPRINTABLE, escape);
}

/** Makes sure now that a report can be written, and gives what writes it. Until then the path stays as it is. */
export function createReport(path: string): (text: string) => void {
  const action = `write the report ${path}`;
  const openIt = () =>
    explained(action, () => open(path, O.WRONLY | O.CREAT, 0o666), {
      ENOENT: "its directory does not exist; create it first",
    });
  const isNew = !attempt(() => lstat(path));
  const early = openIt();
  if (isNew) unlinkAt(AT.FDCWD, path);
  return (text) => {
    const fd = isNew ? openIt() : early;
    explained(action, () => {
      attempt(() => ftruncate(fd, 0), "EINVAL");
      writeAll(fd, text);
    });
  };
}

const STYLES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, cyan: 36 } as const;
export type Style = keyof typeof STYLES;

let usesColour: boolean | undefined;

export function paint(style: Style | undefined, text: string): string {
  const { NO_COLOR, TERM } = usesColour === undefined ? runtime.environment() : {} as Record<string, string>;
  usesColour ??= terminalSize(1) !== undefined && !NO_COLOR && TERM !== "dumb";
  return style && usesColour ? `\x1b[${STYLES[style]}m${text}\x1b[0m` : text;
}

export type Cell = string | readonly [style: Style | undefined, text: string];

const WIDE = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}\p{Emoji_Presentation}]/gu;
const widthOf = (text: string) => [...text.replace(/\p{M}/gu, "")].length + (text.match(WIDE)?.length ?? 0);

/** Escapes a name, and leaves out its middle if it is wider than `width`. */
export function shortened(name: string, width: number): string {
  const letters = [...escapeControls(name)];
  if (widthOf(letters.join("")) <= width) return letters.join("");
  const cut = (kept: number) =>
    [...letters.slice(0, Math.ceil(kept / 2)), "…", ...letters.slice(letters.length - Math.floor(kept / 2))].join("");
  let kept = Math.min(width, letters.length) - 1;
  while (widthOf(cut(kept)) > width) kept--;
  return cut(kept);
}

/** Lines up columns. A heading that starts with `>` aligns its column to the right. Every cell is escaped. */
export function table(headings: readonly string[], rows: readonly (readonly Cell[])[]): string[] {
  const head = headings.map((heading): Cell => ["bold", heading.replace(">", "")]);
  const cells = [head, ...rows].map((row) =>
    row.map((cell) =>
      typeof cell === "string"
        ? [undefined, escapeControls(cell)] as const
        : [cell[0], escapeControls(cell[1])] as const
    )
  );
  const widths = headings.map((_, column) => cells.reduce((most, row) => Math.max(most, widthOf(row[column]![1])), 0));
  return cells.map((row) =>
    row.map(([style, text], column) => {
      const padding = " ".repeat(widths[column]! - widthOf(text));
      return headings[column]!.startsWith(">") ? padding + paint(style, text) : paint(style, text) + padding;
    }).join("  ").trimEnd()
  );
}
