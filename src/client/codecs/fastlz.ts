/** Expands FastLZ, levels 1 and 2, which is how PHP compresses unless told otherwise. Throws on damaged input. */
export function expandFastLz(input: Buffer, size: number): Buffer {
  const output = Buffer.alloc(size);
  const level2 = input.readUInt8(0) >> 5 === 1;
  let read = 0;
  let written = 0;
  const next = () => input.readUInt8(read++);

  while (read < input.length) {
    // The top bits of the very first byte hold the level.
    const control = read === 0 ? next() & 31 : next();
    if (control < 32) {
      const end = read + control + 1;
      if (end > input.length || written + control + 1 > size) throw new Error('a literal run overshoots');
      written += input.copy(output, written, read, end);
      read = end;
      continue;
    }
    let length = (control >> 5) + 2;
    for (let more = length === 9; more; ) {
      const extra = next();
      length += extra;
      more = level2 && extra === 255;
    }
    let distance = ((control & 31) << 8) + next() + 1;
    if (level2 && distance === 8192) distance += (next() << 8) + next();
    if (distance > written || written + length > size) throw new Error('a match overshoots');
    // Byte by byte, because a match may overlap what it is writing.
    for (const end = written + length; written < end; written++)
      output[written] = output[written - distance] as number;
  }
  if (written !== size) throw new Error('the value is shorter than announced');
  return output;
}
