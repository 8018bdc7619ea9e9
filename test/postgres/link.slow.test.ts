import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { connect } from 'node:net';
import pg from 'pg';
import { expect, test } from 'vitest';
import { install, toScript, uninstall } from '../../adapters/postgres/index.js';
import { MessageReader } from '../../adapters/postgres/link/messages.js';
import { makeCertificate } from '../rig/certificates.js';
import { freeze } from '../rig/memcached.js';
import { queryOnce } from '../rig/postgres.js';
import { freePort } from '../rig/process.js';
import { fakeServer, startProxy } from '../rig/proxy.js';
import { everySplit, seeded } from '../rig/random.js';
import { codeBlocks } from '../support/docs.js';
import { bridge, closing, LOOKUP_ROUTES, ownMemcached, roleIn, sqlSession } from '../support/fixtures.js';
import { LINK_PASSWORD, linked } from '../support/linked.js';

const row = async (sql, calls) =>
  (
    await sql.connection.query({
      text: `select ${calls.replace(/\b(?!repeat|now)\w+\(/g, 'memcache_$&')}`,
      rowMode: 'array',
    })
  ).rows[0];

test('the functions that need an answer', async () => {
  const { sql, client, memcached } = await linked({ lookups: LOOKUP_ROUTES });
  await client.setMany([
    ['k', 'b'],
    ['n', '10'],
    ['empty', ''],
  ]);
  expect(
    await row(
      sql,
      `append('k', 'c'), prepend('k', 'a', now()), append('none', 'x', interval '1 s'), get('k'), get(bytea 'k'), get('empty'), get('none'), get('did:100')`,
    ),
  ).toEqual([true, true, false, 'abc', 'abc', '', null, 'alice']);
  expect(
    await row(
      sql,
      `incr('n'), incr('n', 9007199254740993), decr('n', -1), decr('n'), incr('none'), incr('k')`,
    ),
  ).toEqual(['11', '9007199254741004', '9007199254741005', '9007199254741004', '-1', '-1']);
  expect(
    await row(sql, `server_add('localhost:${memcached.port}'), server_add('elsewhere.example')`),
  ).toEqual([true, false]);
  expect(await sql.value('select memcache_stats()')).toMatch(
    new RegExp(`^Server: 127.0.0.1 \\(${memcached.port}\\)\npid: \\d+\n`),
  );
  for (const type of ['text', 'bytea']) {
    expect(await sql(`select * from memcache_get_multi('{none,k,NULL,did:200,empty}'::${type}[])`)).toEqual([
      { key: 'k', value: 'abc' },
      { key: 'did:200', value: 'bob' },
      { key: 'empty', value: '' },
    ]);
    expect(await sql(`select * from memcache_get_multi('{}'::${type}[])`)).toEqual([]);
  }
  await client.setMany([
    ['split', 'a\x01b'],
    ['miss', '\x02'],
  ]);
  for (const key of ['split', 'miss'])
    expect(await sql(`select value from memcache_get_multi('{${key},k}'::text[])`)).toEqual([
      { value: await client.get(key) },
      { value: 'abc' },
    ]);
  expect(
    await sql.value(`select count(*)::int from memcache_get_multi(array_fill(text 'k', '{1000}'))`),
  ).toBe(1000);
  await expect(sql(`select memcache_get('')`)).rejects.toThrow('key cannot be an empty string');
});

test('odd settings, keys, sizes and expiries', async () => {
  const { sql, client, memcached } = await linked({ lookups: LOOKUP_ROUTES });
  await client.setMany([
    ['split', 'a\x01b'],
    [Buffer.from([255]), 'v'],
    ['huge', 'old'],
  ]);
  await sql(`set array_nulls = off; set mcd.mode = 'immediate'`);
  expect(await sql(`select key from memcache_get_multi(array['none', 'split']::text[])`)).toEqual([
    { key: 'split' },
  ]);
  expect(await sql(`select key from memcache_get_multi(array['none', '\\xff']::bytea[])`)).toEqual([
    { key: '\\377' },
  ]);
  expect(
    await row(
      sql,
      `set('huge', repeat('x', 40000000)), get('huge'), set('a', 'v', timestamptz 'epoch'), set('b', 'v', interval '1000000 years')`,
    ),
  ).toEqual([false, null, true, true]);
  expect([await memcached.ttl('a'), await memcached.ttl('b')]).toEqual([-1, -1]);
  await sql(`insert into routes values ('1', '0170555')`);
  expect(await row(sql, `get('did:1'), incr('did:1'), get('did:1')`)).toEqual(['0170555', '-1', '0170555']);
});

test("a link's settings change beside a transaction that has used it", async () => {
  const { sql, config } = await linked();
  await sql(`begin; select memcache_get('k')`);
  expect(await install({ ...config, postgres: { ...config.postgres, linkTimeoutMs: 9000 } })).toHaveLength(1);
});

test('immediate mode acts at once, with real results', async () => {
  const { sql, memcached } = await linked();
  await sql(`set mcd.mode = 'immediate'; begin`);
  expect(
    await row(
      sql,
      `replace('k', 'a'), add('k', 'a'), add('k', 'b'), delete('k'), delete('k'), set('big', repeat('x', 2000000)), flush_all(), set('k', 'c', interval '90 days'), set('gone', 'c', now())`,
    ),
  ).toEqual([false, true, false, true, false, false, true, true, true]);
  await sql('rollback');
  expect(await memcached.ttl('k')).toBeCloseTo(90 * 86_400, -1);
  expect(await memcached.peek('gone')).toBeUndefined();
  await sql(`reset mcd.mode; begin read only; select memcache_delete('k'); commit`);
  expect(await memcached.peek('k')).toBeUndefined();
  await expect(sql(`set mcd.mode = 'now'; select memcache_delete('k')`)).rejects.toThrow('mcd.mode must be');
});

test.each(['UTF8', 'LATIN1', 'SQL_ASCII'])('keys and values are data, in a %s database', async (encoding) => {
  const { sql, client } = await linked({ database: `encoding '${encoding}'` });
  await sql(`set mcd.mode = 'immediate'; set standard_conforming_strings = off`);
  const pairs = [
    [`'); drop table routes; --`, `"\\" 'x' \r\n`],
    ['José', 'é'],
    ['NULL', '!|x'],
    ['{,}', ''],
    ['separators', '\x01\x02'],
    ['big', '\\'.repeat(1_000_000)],
  ];
  for (const pair of pairs) {
    expect(await sql.value('select memcache_set($1::text, $2::text)', pair)).toBe(true);
    expect([await sql.value('select memcache_get($1::text)', [pair[0]]), await client.get(pair[0])]).toEqual([
      pair[1],
      pair[1],
    ]);
  }
  const bytes = Buffer.from([0, 255, 39]);
  await sql(`select memcache_set('bytes', $1::bytea), memcache_set($1::bytea, 'binary key')`, [bytes]);
  expect([
    await sql.value(`select memcache_get_bytea('bytes')`),
    await sql.value('select memcache_get($1::bytea)', [bytes]),
  ]).toEqual([bytes, 'binary key']);
  expect(sql.notices).toEqual([]);
  const found = await sql('select * from memcache_get_multi($1::text[])', [
    ['bytes', ...pairs.map(([key]) => key)],
  ]);
  expect([found.map(Object.values), await sql.value(`select memcache_get('bytes')`)]).toEqual([pairs, null]);
  expect(sql.notices).toEqual(Array(2).fill(expect.stringContaining('memcache_get_bytea can read it')));
});

test('a multi-get of long keys stays within the 16 kB line of ElastiCache Serverless', async () => {
  const sent = [];
  const intercept = (request) => void sent.push(request);
  const proxy = closing(await startProxy((await ownMemcached()).port, { intercept }));
  const { sql, client } = await linked({ cache: { servers: proxy.address } });
  const keys = Array.from({ length: 450 }, (_, at) => String(at).padEnd(250, 'k'));
  await client.setMany(keys.map((key) => [key, key]));
  const found = await sql('select * from memcache_get_multi($1::text[])', [keys]);
  expect(found).toEqual(keys.map((key) => ({ key, value: key })));
  expect(
    Math.max(
      ...sent
        .join('')
        .split('\n')
        .map((line) => line.length),
    ),
  ).toSatisfy((longest) => longest > 1000 && longest < 16_000);
});

test('a backend keeps one connection, reconnects, and survives outages within its transaction', async () => {
  const { sql, client, memcached, running, daemon, port } = await linked({
    postgres: { linkTimeoutMs: 1500 },
  });
  await client.setMany([
    ['a', 'A'],
    ['b', 'B'],
  ]);
  await sql('begin');
  expect(await row(sql, `get('a'), get('b')`)).toEqual(['A', 'B']);
  expect(await sql.value('select dblink_get_connections()')).toEqual(['mcdbridge']);
  await running.stop();
  const restarted = await daemon();
  expect([await row(sql, `get('a')`), sql.notices]).toEqual([['A'], []]);

  await freeze(restarted);
  expect(await row(sql, `get('a')`)).toEqual([null]);
  restarted.signal('SIGCONT');
  expect(await row(sql, `get('b')`)).toEqual(['B']);
  await memcached.stop();
  expect(await row(sql, `get('a'), incr('n')`)).toEqual([null, null]);
  await restarted.stop();
  expect(await sql(`select * from memcache_get_multi('{a}'::text[])`)).toEqual([]);
  expect(sql.notices).toEqual(
    ['no answer within', memcached.address, memcached.address, `port ${port}`].map((part) =>
      expect.stringContaining(part),
    ),
  );
  expect((await sql.connection.query('commit')).command).toBe('COMMIT');
});

test('a call can be cancelled, and its late answer reaches no other', async () => {
  const { sql, client, running } = await linked({ postgres: { linkTimeoutMs: 600_000 } });
  await client.setMany([
    ['a', 'A'],
    ['b', 'B'],
  ]);
  await row(sql, `get('a')`);
  await freeze(running);
  await expect(sql(`set local statement_timeout = 50; select memcache_get('a')`)).rejects.toThrow(
    'statement timeout',
  );
  running.signal('SIGCONT');
  expect(await row(sql, `get('b')`)).toEqual(['B']);
});

test('a value too large for the socket does not hang on a daemon that has stopped reading', async () => {
  const { sql, running } = await linked({ postgres: { linkTimeoutMs: 1500 } });
  await row(sql, `get('a')`);
  await freeze(running);
  expect(await row(sql, `append('a', repeat('x', 20000000))`)).toEqual([null]);
});

test('a role can use only what it is granted, and never sees the password', async () => {
  const { sql, adminUrl, client, config } = await linked();
  const user = await roleIn(adminUrl);
  await client.set('k', 'v');
  await sql(
    `grant usage on schema mcd to ${user.role}; grant select on all tables in schema mcd to ${user.role}`,
  );
  await expect(user(`select mcd.memcache_get('k')`)).rejects.toThrow('permission denied');
  await sql(`grant execute on function mcd.memcache_get(text), mcd.call, mcd.utf8 to ${user.role}`);
  user.connection.on('notice', ({ detail = '' }) => user.notices.push(detail.replace(/\s+/g, ' ')));
  expect(
    await user.value(
      `set client_min_messages = log; set debug_print_plan = on; select mcd.memcache_get('k')`,
    ),
  ).toBe('v');
  expect(user.notices.join()).not.toMatch(/105 116 39 115 32 97|37 54 57 37 55 52/);
  expect(await user('select * from mcd.link')).toEqual([]);
  await expect(user(`select mcd.call('flush')`)).rejects.toThrow('needs the SQL link');
  expect(
    await user(
      `select * from dblink('mcdbridge', '${'0'.repeat(64)} flush') as t (result text, warning text)`,
    ),
  ).toEqual([{ result: null, warning: expect.stringContaining('runs no SQL') }]);
  expect(await client.get('k')).toBe('v');

  const changed = { ...config, postgres: { ...config.postgres, linkPassword: 'hunter2' } };
  const script = toScript(await install(changed, { dryRun: true }), config.postgres);
  expect([script.includes(":'link_password'"), script.includes('hunter2'), await install(config)]).toEqual([
    true,
    false,
    [],
  ]);
});

test('the link asks for the password by SCRAM, and honours allow', async () => {
  const { port, sql, running, daemon } = await linked();
  const sent = [];
  const tap = closing(
    await fakeServer((socket) =>
      socket
        .on('data', (chunk) => sent.push(chunk))
        .pipe(connect(port, '127.0.0.1').on('error', () => {}))
        .pipe(socket),
    ),
  );
  const login = async (password) => {
    const stranger = new pg.Client({ host: '127.0.0.1', port: tap.port, user: 'x', password });
    await stranger.on('error', () => {}).connect();
    return stranger.query('select 1').finally(() => stranger.end());
  };
  await expect(login('wrong')).rejects.toMatchObject({ code: '28P01' });
  expect((await login(LINK_PASSWORD)).rows).toEqual([
    { result: null, warning: expect.stringContaining('runs no SQL') },
  ]);
  expect(Buffer.concat(sent).includes("it's a")).toBe(false);
  expect(running.output).not.toContain("it's a");

  await running.stop();
  await daemon({ allow: '192.0.2.0/24' });
  expect([await row(sql, `stats()`), sql.notices]).toEqual([
    [null],
    [expect.stringContaining('cannot reach the daemon')],
  ]);
});

test('with TLS the link takes nothing else, and the database can verify it', async () => {
  const certificate = makeCertificate();
  const rootCert = `${await sqlSession((await bridge()).adminUrl).then((admin) => admin.value('show data_directory'))}/${process.pid}.pem`;
  copyFileSync(certificate.cert, rootCert);
  const port = await freePort();
  const { sql, client, running, daemon, config } = await linked({
    port,
    // Before PostgreSQL 15, a certificate's IP addresses do not count.
    postgres: { linkTls: { ...certificate, rootCert }, linkAddress: `localhost:${port}` },
  });
  await client.set('k', 'v'.repeat(500_000));
  expect([await sql.value(`select length(memcache_get('k'))`), sql.notices]).toEqual([500_000, []]);
  await expect(queryOnce(`postgres://x:y@127.0.0.1:${port}/x`, 'select')).rejects.toThrow('requires TLS');
  await running.stop();
  await daemon({ postgres: { ...config.postgres, linkTls: makeCertificate() } });
  expect([await row(sql, `get('k')`), sql.notices]).toEqual([
    [null],
    [expect.stringContaining('certificate verify failed')],
  ]);
});

test('with no link the error says how to set one up, and install says what it needs', async () => {
  const { sql, config, adminUrl } = await bridge();
  await expect(sql(`select mcd.memcache_get('k')`)).rejects.toThrow(
    /set listen.sql and postgres.linkPassword.*mcdbridge install/,
  );
  const withLink = (address, url = config.postgres.url) => ({
    ...config,
    listen: { sql: address },
    postgres: { ...config.postgres, url, linkPassword: 'x' },
  });
  await expect(install(withLink('5433'))).rejects.toThrow(
    'have an administrator run CREATE EXTENSION dblink',
  );
  await expect(install(withLink('0.0.0.0:5433'))).rejects.toThrow('set postgres.linkAddress');
  await install(withLink('5433', adminUrl));
  expect(await install(withLink('5433', adminUrl))).toEqual([]);
  await uninstall(withLink('5433', adminUrl));
  expect(await sql(`select nspname from pg_namespace where nspname like 'mcd%'`)).toEqual([]);
});

test("both trigger patterns of pgmemcache's manual work, and are transaction-safe", async () => {
  const schema = `create table passwd (user_id int, passwd text); insert into passwd values (1, 'a'), (2, 'a')`;
  const { sql, client, invalidator, drained } = await bridge({ schema, watch: [] });
  await invalidator();
  const triggers = codeBlocks('docs/pgmemcache.md', 'sql').find((code) => code.includes('RETURNS TRIGGER'));
  await sql(`set search_path = public, mcd; ${triggers}`);
  const after = async (statements) => {
    await client.setMany([
      ['user_id_1_password', 'cached'],
      ['user_id_2_password', 'cached'],
    ]);
    await sql(statements);
    await drained();
    return [await client.get('user_id_1_password'), await client.get('user_id_2_password')];
  };
  const changes = `update passwd set passwd = passwd || 'b' where user_id = 1; delete from passwd where user_id = 2`;
  expect(await after(`begin; ${changes}; rollback`)).toEqual(['cached', 'cached']);
  expect(await after(changes)).toEqual(['ab', undefined]);
  await sql(
    triggers
      .split('CREATE TRIGGER')[0]
      .replace('memcache_replace', 'memcache_delete')
      .replace(', NEW.passwd)', ')'),
  );
  expect(await after(`begin; ${changes}; rollback`)).toEqual(['cached', 'cached']);
  expect(await after(changes)).toEqual([undefined, 'cached']);
});

test('messages parse alike wherever the stream is cut', () => {
  for (let seed = 0; seed < 30; seed++) {
    const random = seeded(seed);
    const messages = random.times(4, () => ({ type: random.pick(['Q', 'p', 'X']), body: random.bytes(20) }));
    const stream = Buffer.concat(
      messages.flatMap(({ type, body }) => [
        Buffer.from(`${type}\0\0\0`),
        Buffer.from([body.length + 4]),
        body,
      ]),
    );
    for (const chunks of everySplit(stream)) {
      const reader = Object.assign(new MessageReader(), { typed: true });
      const parsed = [];
      for (const chunk of chunks) {
        reader.push(chunk);
        for (let message = reader.next(); message; message = reader.next()) parsed.push(message);
      }
      expect(parsed, `seed ${seed}`).toEqual(messages);
    }
  }
});

test('noise before or during the login only ends its own connection', async () => {
  const { port, sql } = await linked();
  const startUp = Buffer.from([0, 0, 0, 9, 0, 3, 0, 0, 0]);
  for (let seed = 0; seed < 100; seed++) {
    const random = seeded(seed);
    const socket = connect(port, '127.0.0.1')
      .on('error', () => {})
      .resume();
    const closed = new Promise((resolve) => socket.on('close', resolve));
    await once(socket, 'connect');
    socket.end(
      Buffer.concat([
        random.pick([startUp, Buffer.alloc(0)]),
        Buffer.from(random.pick(['', 'p\0\0\0\x08', '\0\0\0\x04'])),
        random.bytes(40),
      ]),
    );
    await closed;
  }
  expect(await sql.value('select memcache_stats()')).toContain('Server: ');
});
