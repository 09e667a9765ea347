/** Sizes and durations as people write and read them. */

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/** Reads `4096`, `64m`, `64MiB`, `1.5G` or `0x1000`. Every unit is a power of 1024, as for tmpfs. */
export function parseSize(text: string): number | undefined {
  const match = /^(0x[\da-f]+|\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtp])i?)?b?$/i.exec(text.trim());
  if (!match) return undefined;
  const power = match[2] ? "kmgtp".indexOf(match[2].toLowerCase()) + 1 : 0;
  const bytes = Number(match[1]) * 1024 ** power;
  return Number.isSafeInteger(power ? Math.ceil(bytes) : bytes) ? Math.ceil(bytes) : undefined;
}

export function formatSize(bytes: number): string {
  const power = Math.min(UNITS.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${UNITS[power]}`;
}

const MILLISECONDS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, min: 60_000, h: 3_600_000 };

/** Reads `500ms`, `5s`, `2m` or `1h` as milliseconds. A bare number is seconds. */
export function parseDuration(text: string): number | undefined {
  const match = /^(\d{1,9}(?:\.\d+)?)\s*(ms|s|min|m|h)?$/.exec(text.trim().toLowerCase());
  return match ? Math.round(Number(match[1]) * MILLISECONDS[match[2] ?? "s"]!) : undefined;
}
