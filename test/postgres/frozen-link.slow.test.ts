import { expect, test } from 'vitest';
import { install } from '../../adapters/postgres/index.js';
import { freeze } from '../rig/memcached.js';
import { queryOnce } from '../rig/postgres.js';
import { fakeServer } from '../rig/proxy.js';
import { readText } from '../support/docs.js';
import { closing } from '../support/fixtures.js';
import { linked } from '../support/linked.js';

const GET = `select mcd.memcache_get('k')`;

test('connecting to a frozen daemon has a deadline, in a transaction that writes too', async () => {
  const { sql, client, running } = await linked({ postgres: { linkTimeoutMs: 2000 } });
  await client.set('k', 'v');
  await sql(`analyze pg_proc; set statement_timeout = '15 s'; begin`);
  await freeze(running);
  expect(await sql.value(GET)).toBeNull();
  expect(
    await sql.value(`update routes set note = memcache_get('k') where did = '100' returning note`),
  ).toBeNull();
  expect(sql.notices.filter((notice) => notice.includes('timeout expired'))).toHaveLength(2);
  running.signal('SIGCONT');
  expect(await sql.value(GET)).toBe('v');
  expect((await sql.connection.query('commit')).command).toBe('COMMIT');
});

test('an address that is silent gives way to the next', async () => {
  const { sql, client, config, port } = await linked();
  const silent = closing(await fakeServer(() => {}));
  const linkAddress = [silent.address, `127.0.0.1:${port}`];
  await install({ ...config, postgres: { ...config.postgres, linkAddress } });
  await client.set('k', 'v');
  await sql(`set statement_timeout = '15 s'`);
  expect([await sql.value(GET), sql.notices]).toEqual(['v', []]);
});

test('the link works with no parallel worker to be had', async () => {
  const { sql, client } = await linked();
  await client.set('k', 'v');
  await sql('set max_parallel_workers = 0');
  expect(await sql.value(GET)).toBe('v');
});

test('a link that was set up before the deadline was added keeps working, wherever dblink is', async () => {
  const { sql, client, config, adminUrl } = await linked();
  await client.set('k', 'v');
  await queryOnce(adminUrl, 'create schema "Odd one"; grant usage on schema "Odd one" to public');
  await queryOnce(adminUrl, 'alter extension dblink set schema "Odd one"');
  const [released] = /create function mcd\.call.*?end \$\$;/s.exec(readText('sql/002_link.sql')) ?? [''];
  await sql(`drop function mcd.call, mcd.check_deadline, mcd.connect_link; ${released}`);
  await install(config);
  expect(await sql.value(`select prosrc from pg_proc where oid = 'mcd.call'::regproc`)).toContain(
    'connect_link',
  );
  expect([await sql.value(GET), await install(config)]).toEqual(['v', []]);
});
