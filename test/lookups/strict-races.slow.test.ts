import { expect, test } from 'vitest';
import { until } from '../rig/process.js';
import { STRICT_KINDS } from '../support/strict.js';

test.each(STRICT_KINDS)(
  'a strict lookup cleared $kind gives no old value straight after a commit, and hits once that is delivered',
  async ({ kind, key, write, start }) => {
    const { sql, read, missed, drained } = await start();
    const old = [];
    // Together, the six make 10,000 reads.
    for (let n = 1; n <= 420; n++) {
      await sql(write(n));
      old.push(
        ...(await Promise.all([key, key, key].map(read)))
          .concat(await read(key))
          .filter((value) => value !== `${n}`),
      );
      if (n % 2) await drained().then(() => read(key));
    }
    await drained().then(() => read(key));
    // After so many misses, a deck's page is filled off the call's path.
    if (kind === 'by prefix') await until(async () => (await missed([key])).length === 0, 'the page');
    expect([old, await missed([key])]).toEqual([[], []]);
  },
);
