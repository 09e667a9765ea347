/** Splits the text of `-o`, or of the options file, into settings. */
import { GENERIC_OPTION, normalKey, OPTION_KEYS, type Setting } from "./options.ts";
import { invalid } from "./values.ts";

export function toSetting(text: string): Setting {
  const [key, value = ""] = text.split(/=(.*)/s) as [string, string?];
  return [key, value];
}

/** Splits at the commas that are neither in double quotes nor after a backslash. */
function splitAtCommas(text: string): string[] {
  const pieces = [""];
  let quoted = false;
  for (const [token] of text.matchAll(/\\[,"\\]|[^]/g)) {
    if (token === '"') quoted = !quoted;
    else if (token === "," && !quoted) pieces.push("");
    else pieces[pieces.length - 1] += token.at(-1)!;
  }
  if (quoted) throw invalid(`Cannot read -o ${text}: a double quote is not closed; close it, or write \\"`);
  return pieces;
}

function looksLikeOption(piece: string): boolean {
  const key = normalKey(piece);
  return piece.includes("=") || [...OPTION_KEYS, "rw", "exec", ""].includes(key) || GENERIC_OPTION.test(key);
}

/** Reads `a=1,b=2`. After `backing=`, a piece that cannot be an option is more of the path. */
export function splitOptionList(text: string): Setting[] {
  const settings: Setting[] = [];
  for (const piece of splitAtCommas(text)) {
    const last = settings.at(-1);
    if (last && normalKey(last[0]) === "backing" && !looksLikeOption(piece)) {
      settings.splice(-1, 1, [last[0], `${last[1]},${piece}`]);
    } else if (piece.trim() !== "") settings.push(toSetting(piece));
  }
  return settings;
}

/** Reads KEY=VALUE lines, however an editor ended them. Blank lines and `#` comments are passed over. */
export function splitOptionLines(text: string): Setting[] {
  const lines = text.split(/[\r\n]+/).map((line) => line.trim()).filter((line) => line !== "" && !line.startsWith("#"));
  return lines.flatMap((line) => /^backing\s*=/i.test(line) ? [toSetting(line)] : splitOptionList(line));
}
