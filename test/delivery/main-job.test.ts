import { expect, test } from 'vitest';
import { agi } from '../rig/agi.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { createDatabase } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { bridge } from '../support/fixtures.js';

test('change a row, and the next call sees it', async () => {
  const { sql, daemon, drained } = await bridge({
    servers: 3,
    cache: { namespace: 'pbx:' },
    listen: { agi: 0, http: 0 },
  });
  const running = await daemon();
  const call = (request) => agi(running.port('agi'), request);
  expect((await fetch(`http://127.0.0.1:${running.port('http')}/healthz`)).status).toBe(200);

  await call('mcdset,did:100,alice');
  await call('mcdset,did:200,bob');
  await sql(`begin; update routes set target = 'never' where did = '200'; rollback`);
  await sql(`update routes set target = 'carol' where did = '100'`);
  await drained();
  expect(await call('mcdget,V,did:100')).toEqual({ V: '', MCDRESULT: '16' });
  expect(await call('mcdget,V,did:200')).toEqual({ V: 'bob', MCDRESULT: '0' });
  expect(await running.stop('SIGTERM')).toBe(0);
});

test('work committed while the daemon is down is done when it returns', async () => {
  const { sql, client, daemon } = await bridge();
  await client.set('did:100', 'alice');
  await sql(`delete from routes`);
  expect(await client.get('did:100')).toBe('alice');
  await daemon();
  await until(async () => (await client.get('did:100')) === undefined);
});

test('run says what is missing, and never the password', async () => {
  const { adminUrl } = await bridge();
  const { url } = await createDatabase(adminUrl);
  const run = (postgresUrl) => mcdbridge(['run', '-c', writeConfig({ postgres: { url: postgresUrl } })]);
  expect(await run(url)).toMatchObject({
    code: 1,
    output: expect.stringContaining('run "mcdbridge install"'),
  });
  const refused = await run(url.replace('secret-', 'wrong-'));
  expect(refused).toMatchObject({
    code: 1,
    output: expect.stringContaining('password authentication failed'),
  });
  expect(refused.output).not.toContain('wrong-');
});

test('a taken port is reported, and the daemon exits', async () => {
  const { memcached, written } = await bridge();
  const result = await mcdbridge([
    'run',
    '-c',
    writeConfig({ ...written, listen: { esl: memcached.address } }),
  ]);
  expect(result).toMatchObject({ code: 1, output: expect.stringContaining('listen.esl: cannot listen') });
});
