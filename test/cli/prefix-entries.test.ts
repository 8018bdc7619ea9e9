import { expect, test } from 'vitest';
import { prefixEntries } from '../../bridge/warm/prefix-entries.js';
import { seeded } from '../rig/random.js';

test('the entries are each prefix, all above it and their ten digits, once each', () => {
  for (let seed = 0; seed < 200; seed++) {
    const { times, pick, text } = seeded(seed);
    const rows = [...new Set(times(8, () => `${pick(['a', 'b'])} ${text(['0', '4', '9', '+'], 4)}`))].sort();
    const wanted = new Set(rows);
    for (const row of rows) {
      for (let end = 2; end < row.length; end++)
        for (const digit of ['', ...'0123456789']) wanted.add(row.slice(0, end) + digit);
    }
    const entriesOf = prefixEntries();
    const entries = rows.flatMap((row) => entriesOf(row.split(' '))).map((entry) => entry.join(' '));
    expect(entries.sort(), `seed ${seed}`).toEqual([...wanted].sort());
  }
});
