// A config is plain data that programs copy and compare, so a setting that came from a file is known by its text.
const readers = new Map<string, () => string>();

/** Has `reread(loaded)` call `read`. While that throws, as in the middle of a rotation, the last result stands. */
export function rereadWith(loaded: string, read: () => string): void {
  let last = loaded;
  readers.set(loaded, () => {
    try {
      last = read();
    } catch {}
    return last;
  });
}

/** What a setting that was loaded as this text would be now. */
export function reread(loaded: string): string {
  return readers.get(loaded)?.() ?? loaded;
}
