import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { agi } from '../rig/agi.js';
import { OPERATIONS, startKamailio } from '../rig/kamailio.js';
import { freePort, Process } from '../rig/process.js';
import { codeBlocks, readText } from '../support/docs.js';
import { bridge, LOOKUP_ROUTES, stopping } from '../support/fixtures.js';

async function operations(port) {
  const { sip } = stopping(await startKamailio(OPERATIONS, port));
  return async (operation, key, value = '0') =>
    (await sip('MESSAGE', operation, { 'X-Key': key, 'X-Value': value }))['X-Value'];
}

test('the sample redirects INVITEs by the table, and counts them', async () => {
  const { watch = [], lookups } = parse(codeBlocks('docs/kamailio.md', 'yaml')[0]);
  const { sql, daemon, drained } = await bridge({ servers: 3, watch, lookups, listen: { gateway: 0 } });
  const { sip } = stopping(
    await startKamailio(readText('adapters/kamailio/sample.cfg'), (await daemon()).port('gateway')),
  );
  expect(await sip('INVITE', '100')).toMatchObject({
    status: 302,
    Contact: '<sip:alice@example.com>',
    'X-Calls': '1',
  });
  expect(await sip('INVITE', '300')).toMatchObject({ status: 404 });
  await sql(`update routes set target = '0170555'; insert into routes values ('300', 'carol')`);
  await drained();
  expect(await sip('INVITE', '100')).toMatchObject({
    status: 302,
    Contact: '<sip:0170555@example.com>',
    'X-Calls': '2',
  });
  expect(await sip('INVITE', '300')).toMatchObject({ status: 302, Contact: '<sip:carol@example.com>' });
});

test('the sample loses no call to a restart of the daemon', async () => {
  const gateway = await freePort();
  const { daemon } = await bridge({ lookups: LOOKUP_ROUTES, listen: { gateway } });
  const first = await daemon();
  const { sip } = stopping(await startKamailio(readText('adapters/kamailio/sample.cfg'), gateway));
  expect(await sip('INVITE', '100')).toMatchObject({ status: 302 });
  await first.stop('SIGTERM');
  await daemon();
  expect(await sip('INVITE', '100')).toMatchObject({ status: 302 });
});

test('$mct, $mcinc, $mcdec and $mctex through the gateway, over three servers', async () => {
  const { daemon, memcacheds, client } = await bridge({
    servers: 3,
    lookups: LOOKUP_ROUTES,
    listen: { gateway: 0 },
  });
  const run = await operations((await daemon()).port('gateway'));
  const home = (key) => memcacheds.find(({ address }) => address === client.serverFor(key));
  const keys = Array.from({ length: 20 }, (_, at) => `key${at}`);
  for (const key of keys) {
    expect(await run('set', key, '0170555')).toBe('0170555');
    expect(await home(key).peek(key)).toEqual({ value: '0170555', flags: 1 });
  }
  expect(new Set(keys.map(home)).size).toBe(3);
  expect([
    await run('set-number', 'n', '10'),
    await run('inc', 'n', '5'),
    await run('dec', 'n', '2'),
  ]).toEqual(['10', '15', '13']);
  expect(await run('expire', 'n', '70')).toBe('13');
  expect(await home('n').ttl('n')).toBeCloseTo(70, -1);
  expect(await run('delete', 'n')).toBeUndefined();

  expect([await run('expire', 'did:100', '9000'), await run('set', 'did:100', 'old')]).toEqual([
    'alice',
    'alice',
  ]);
  expect(await home('did:100').ttl('did:100')).toBeCloseTo(300, -1);
});

test('straight on memcached, it reads what we store and has its keys cleared, long ones too', async () => {
  const { flags } = parse(codeBlocks('docs/kamailio.md', 'yaml')[1]).cache;
  const { sql, daemon, memcached, drained } = await bridge({ cache: { flags }, listen: { agi: 0 } });
  const port = (await daemon()).port('agi');
  const run = await operations(memcached.port);
  for (const did of ['1', '2'.repeat(245), '3'.repeat(246), '4'.repeat(600)]) {
    expect(await run('set', `did:${did}`, 'old')).toBe('old');
    await sql('insert into routes values ($1)', [did]);
    await drained();
    expect(await run('get', `did:${did}`), `${did.length + 4} bytes`).toBeUndefined();
  }
  await sql(`select mcd.memcache_set('from-sql', '0170555')`);
  await agi(port, 'mcdset,from-dialplan,0170556');
  await agi(port, 'mcdcounterset,n,41');
  await drained();
  expect([
    await run('get', 'from-sql'),
    await run('get', 'from-dialplan'),
    await run('inc', 'n', '1'),
  ]).toEqual(['0170555', '0170556', '42']);
});

test('memccapable -a passes', async () => {
  const { daemon } = await bridge({ servers: 3, listen: { gateway: 0 }, gateway: { flushAll: true } });
  const check = new Process('memccapable', [
    '-a',
    '-h',
    '127.0.0.1',
    '-p',
    String((await daemon()).port('gateway')),
  ]);
  expect([await check.exited, check.output]).toEqual([0, expect.stringContaining('All tests passed')]);
});
