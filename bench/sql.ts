// Reads from SQL beside the extension, in loops inside the server.
import { createClient } from '../src/index.js';
import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, startPostgres } from '../test/rig/postgres.js';
import { freePort } from '../test/rig/process.js';
import { inTurns, ratio, skipped, table, timed, whole } from './report.js';

export async function benchSql() {
  const memcached = await startMemcached();
  const { url } = await startPostgres({ 'pgmemcache.default_servers': memcached.address });
  const db = await connectTo(url);
  if (!(await db.query('create extension pgmemcache').catch(() => false))) {
    return skipped('the SQL link, as pgmemcache is missing', 'npm run test:interop installs it');
  }
  const cache = { servers: memcached.address };
  const file = writeConfig({
    cache,
    postgres: { url, linkPassword: 'bench' },
    listen: { sql: await freePort() },
  });
  await mcdbridge(['install', '-c', file]);
  await startDaemon(file);
  const keys = Array.from({ length: 100 }, (_, at) => `key:${at}`);
  const client = createClient(cache);
  await client.setMany(keys.map((key) => [key, 'x'.repeat(100)]));
  await client.close();

  const row = table('Reads from SQL', 'Call', 'pgmemcache', 'mcdbridge', 'Ratio');
  const loads = [
    ['`memcache_get`', 2000, (schema) => `length(${schema}.memcache_get(text 'key:0'))`],
    // The extension writes into the array that it is given, so each call gets a new one.
    [
      '`memcache_get_multi`, 100 keys',
      300,
      (schema) =>
        `(select count(*) from ${schema}.memcache_get_multi('{${keys.slice(1)}}'::text[] || left('key:0' || n, 5)))`,
    ],
  ];
  for (const [title, calls, expression] of loads) {
    const micros = (schema) => async () =>
      (1000 *
        (await timed(() =>
          db.query(
            `do $$ begin for n in 1..${calls} loop assert ${expression(schema)} = 100; end loop; end $$`,
          ),
        ))) /
      calls;
    const { theirs, ours } = await inTurns(11, { theirs: micros('public'), ours: micros('mcd') });
    row(title, `${whole(theirs)} µs`, `${whole(ours)} µs`, ratio(ours / theirs));
  }
  await db.end();
}
