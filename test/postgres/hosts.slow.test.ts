// Servers that are not set up like a laptop's.
import { connect } from 'node:net';
import { expect, inject, test } from 'vitest';
import { install } from '../../adapters/postgres/index.js';
import { explainLookups } from '../../bridge/explain/explain.js';
import { changeUrl, createDatabase, queryOnce, startPostgres } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { fakeServer } from '../rig/proxy.js';
import { automatic } from '../support/auto.js';
import { bridge, closing, LOOKUP_ROUTES, ROUTES, stopping } from '../support/fixtures.js';
import { routing } from '../support/routing.js';

const refusing = (name, returns) => `alter function pg_catalog.${name} rename to hidden_${name};
  create function pg_catalog.${name}() returns ${returns} language plpgsql as $$ begin raise 'not on this host'; end $$`;
const LIKE_AURORA = `${refusing('pg_current_wal_lsn', 'pg_lsn')}; ${refusing('pg_control_system', 'pg_class')}`;

test('on a host that hides its WAL, install works, and another server behind the URL is noticed', async () => {
  const postgres = stopping(await startPostgres());
  const urls = await createDatabase(postgres.url);
  await queryOnce(urls.adminUrl, LIKE_AURORA);
  const { start, route, client } = await routing({ urls });
  const first = await start();
  await first.targets();
  await route('second');
  expect(await first.targets()).toEqual(['second']);

  await Promise.all([first.stop(), postgres.stop()]);
  await postgres.start();
  await client.set('did:1', 'lost');
  const daemon = await start();
  await daemon.trusting();
  expect(await daemon.targets()).toEqual(['second']);
});

test.each([
  'log_duration = on',
  'log_min_duration_statement = 0',
  `log_statement = 'all'`,
  'debug_print_parse = on',
  'log_parser_stats = on',
])('watch: auto works under %s', async (setting) => {
  const urls = await createDatabase(inject('postgresUrl'));
  await queryOnce(urls.adminUrl, `alter database ${new URL(urls.url).pathname.slice(1)} set ${setting}`);
  const { read, change, config } = await automatic(ROUTES, LOOKUP_ROUTES, { urls });
  expect(await read('did:100')).toBe('alice');
  await change(`update routes set target = 'carol'`);
  await until(async () => (await read('did:100')) === 'carol');
  expect(await explainLookups(config)).toMatchObject([{ refusal: null, tables: [{ clears: 'key' }] }]);
});

test.each([
  [/:rtekind(\s)2/g, ':rtekind$18', 'range table entry of kind 8'],
  [/:rtekind(\s)0/g, ':rtekind$13', 'range table entry of kind 3'],
  [/:jointype(\s)1/g, ':jointype$17', 'JOINEXPR of kind 7'],
  [/\{AGGREF/g, '{NEWREF', 'NEWREF'],
])('a parse tree from a later PostgreSQL is refused: %s', async (printed, instead, named) => {
  const { config, url } = await bridge({ watch: [] });
  const later = closing(
    await fakeServer((client) => {
      const server = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {});
      client.pipe(server);
      server.on('data', (chunk) =>
        client.write(chunk.toString('latin1').replace(printed, instead), 'latin1'),
      );
    }),
  );
  const query =
    'select count(*) from routes a left join routes b using (note) where a.did = $1 group by b.target';
  const changed = {
    ...config,
    postgres: { ...config.postgres, url: changeUrl(url, { port: `${later.port}` }) },
    lookups: [{ key: 'k:{did}', query, watch: 'auto' }],
  };
  await expect(install(changed)).rejects.toThrow(`does not know (${named})`);
  expect((await explainLookups(changed))[0].refusal).toContain(named);
});
