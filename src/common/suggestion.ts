/** Advice for a word that is none of those `known`: the nearest of them, or else the whole list. */
export function suggestion(word: string, known: readonly string[]): string {
  const fold = (text: string) => text.toLowerCase().replace(/[-_]/g, '');
  const folded = known.map(fold);
  const typed = fold(word.slice(0, 64));
  const distances = folded.map((name) => editDistance(typed, name));
  const least = Math.min(...distances);
  const match =
    least <= Math.max(2, typed.length / 3)
      ? distances.indexOf(least)
      : folded.findIndex((name) => typed.length > 2 && name.includes(typed));
  return match >= 0 ? `did you mean "${known[match]}"?` : `expected one of: ${known.join(', ')}`;
}

/** Levenshtein's distance. `row[n]` is the distance from what has been read of `from` to the first n + 1 of `to`. */
function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length }, (_, at) => at + 1);
  for (let read = 0; read < from.length; read++) {
    let [diagonal, left] = [read, read + 1];
    row = row.map((above, at) => {
      left = Math.min(above + 1, left + 1, diagonal + (from[read] === to[at] ? 0 : 1));
      diagonal = above;
      return left;
    });
  }
  return row.at(-1) ?? from.length;
}
