/** The edits, transpositions included, that turn one word into another. */
function distance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const [row, above] = [rows[i] = [i], rows[i - 1]!];
    for (let j = 1; j <= b.length; j++) {
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1]
        ? rows[i - 2]![j - 2]! + 1
        : Infinity;
      row[j] = Math.min(above[j]! + 1, row[j - 1]! + 1, above[j - 1]! + Number(a[i - 1] !== b[j - 1]), swapped);
    }
  }
  return rows[a.length]![b.length]!;
}

/** The cure for a word that is not among `choices`: the nearest one if it looks like a typo, else all of them. */
export function suggest(word: string, choices: readonly string[]): string {
  const typed = word.toLowerCase().slice(0, 40);
  const score = (choice: string) => typed.length > 2 && choice.startsWith(typed) ? 1 : distance(typed, choice);
  const best = [...choices].sort((a, b) => score(a) - score(b))[0];
  const isNear = best !== undefined && score(best) <= Math.min(2, Math.floor(best.length / 2));
  return isNear ? `did you mean ${best}?` : `use one of ${choices.join(", ")}`;
}
