/** A seeded generator (an LCG read by its high bits), so that a failing case comes back. */
export function seeded(seed: number) {
  let state = BigInt(seed) * 2n + 1n;
  const below = (limit: number) => {
    state = BigInt.asUintN(64, state * 6364136223846793005n + 1442695040888963407n);
    return Number(state >> 33n) % limit;
  };
  const pick = <T>(choices: readonly T[]) => choices[below(choices.length)] as T;
  const times = <T>(count: number, make: (at: number) => T) =>
    Array.from({ length: count }, (_, at) => make(at));
  return {
    below,
    pick,
    times,
    bytes: (maxLength: number) => Buffer.from(times(below(maxLength + 1), () => below(256))),
    /** Up to `maxParts` of the given parts, joined. */
    text: (parts: readonly string[], maxParts: number) =>
      times(below(maxParts + 1), () => pick(parts)).join(''),
  };
}

/** The input whole, cut in two at every byte, and one byte at a time. Each chunk is a copy. */
export function* everySplit(input: Buffer): Generator<Buffer[]> {
  yield [Buffer.from(input)];
  for (let at = 1; at < input.length; at++)
    yield [Buffer.from(input.subarray(0, at)), Buffer.from(input.subarray(at))];
  yield [...input].map((byte) => Buffer.from([byte]));
}
