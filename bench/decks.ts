// A million prefixes, and numbers from all over them, beside the best single query through pg.
import pg from 'pg';
import { openBridge } from '../dist/bridge/index.js';
import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, startPostgres } from '../test/rig/postgres.js';
import { until } from '../test/rig/process.js';
import { LCR_LOOKUP, loadDeck, RATE_LOOKUP, ROUTE, untilFull } from './deck.js';
import { callsASecond, isChosen, spread, table, timed, whole } from './report.js';

const DECK = 1_000_000;
const ROUNDS = 3;

const FORMS = {
  '`prefix = $1`': [
    RATE_LOOKUP,
    `${ROUTE} where r.prefix = any ($1) order by length(r.prefix) desc, r.cents limit 1`,
  ],
  '`prefix = any ($1)`': [LCR_LOOKUP, LCR_LOOKUP.query],
} as const;

export async function benchDecks({ only }) {
  const memcached = await startMemcached();
  const { url } = await startPostgres({ shared_buffers: '512MB', max_wal_size: '8GB', jit: 'off' });
  const db = await connectTo(url);
  const deck = await loadDeck(db, DECK);
  const pool = new pg.Pool({
    connectionString: url,
    max: 8,
    options: '-c plan_cache_mode=force_generic_plan',
  });
  const row = table(
    `${whole(DECK)} prefixes, 32 reads in flight`,
    'Form',
    'The query, a second',
    'From an empty cache',
    'With `preload`',
    'Preloading, in s',
    'In memcached, MB',
  );
  for (const [name, [lookup, query]] of Object.entries(FORMS).filter(([name]) => isChosen(name, only))) {
    const written = { cache: { servers: memcached.address }, postgres: { url }, lookups: [lookup] };
    await mcdbridge(['install', '-c', writeConfig(written)]);
    const bridge = await openBridge(written);
    const someNumber = () => `${deck.someRange()}12345`;
    // The deck's prefixes have 3 to 9 digits.
    const prefixesOf = (number: string) => [3, 4, 5, 6, 7, 8, 9].map((length) => number.slice(0, length));
    const theirs = () =>
      callsASecond(() => pool.query({ name, text: query, values: [prefixesOf(someNumber())] }), 1500);
    const ours = (forMs: number) => callsASecond(() => bridge.get(`rate:${someNumber()}`), forMs);
    const rounds = { query: [], cold: [], full: [], seconds: [], megabytes: [] };
    await theirs();
    for (let round = 0; round < ROUNDS; round++) {
      const empty = () => memcached.stop().then(() => memcached.start());
      await empty();
      let daemon = await startDaemon(writeConfig(written));
      await until(async () => (await daemon.run('status')).code === 0);
      const rate = await theirs();
      rounds.query.push(rate);
      rounds.cold.push((await ours(3000)) / rate);
      await daemon.stop();
      await empty();
      const preloaded = { ...written, lookups: [{ ...lookup, preload: true }] };
      daemon = await startDaemon(writeConfig(preloaded));
      rounds.seconds.push((await timed(() => untilFull(preloaded))) / 1000);
      rounds.megabytes.push(Number(/STAT bytes (\d+)/.exec(await memcached.raw('stats\r\n'))[1]) / 2 ** 20);
      await ours(1500);
      rounds.full.push((await ours(1500)) / rate);
      await daemon.stop();
    }
    row(
      name,
      spread(rounds.query, 0),
      spread(rounds.cold, 2, '×'),
      spread(rounds.full, 1, '×'),
      spread(rounds.seconds, 1),
      spread(rounds.megabytes, 0),
    );
    await bridge.close();
  }
  await Promise.all([pool.end(), db.end()]);
}
