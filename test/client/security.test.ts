import { readFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { createClient } from '../../src/index.js';
import { makeCertificate, tlsArguments } from '../rig/certificates.js';
import { writeConfig } from '../rig/daemon.js';
import { clientOf, ownMemcached } from '../support/fixtures.js';

test.each(['meta', 'text', 'binary'])('%s over TLS, with a client certificate', async (protocol) => {
  const [server, ours] = [makeCertificate(), makeCertificate()];
  const { address } = await ownMemcached({
    args: [...tlsArguments(server), '-o', `ssl_verify_mode=2,ssl_ca_cert=${ours.cert}`],
  });
  const using = (tls) => clientOf({ servers: address, protocol, tls, timeoutMs: 10_000 });
  const client = using({ ca: readFileSync(server.cert, 'utf8'), ...ours });
  const values = Array.from({ length: 200 }, (_, at) => [
    `k${at}`,
    String(at).repeat(at % 50 ? 30 : 200_000),
  ]);
  await client.setMany(values);
  expect(await client.getMany(values.map(([key]) => key))).toEqual(new Map(values));
  expect(await using({ ...ours, verify: false }).get('k1')).toBe('1'.repeat(30));

  await expect(using(ours).get('k')).rejects.toThrow('self-signed certificate');
  await expect(using({ ca: server.cert, ...ours, servername: 'other.example' }).get('k')).rejects.toThrow(
    'altnames',
  );
  for (const tls of [{ ca: server.cert }, false])
    await expect(using(tls).get('k')).rejects.toMatchObject({ server: address });
});

test('no secret is printed', () => {
  expect(inspect(createClient({ servers: 'a', username: 'ann', password: 'hunter2' }))).toBe(
    "Client [ 'a:11211' ]",
  );
  expect(() => createClient({ tls: { cert: makeCertificate().cert, key: 'hunter2' } })).toThrow(
    /^tls: key is neither PEM text nor a file that exists$/,
  );
});

test('a bad certificate is found when the client is made', () => {
  expect(() => createClient({ tls: { ca: 'no-such.pem' } })).toThrow('tls: no-such.pem: no such file');
  expect(() => createClient({ tls: { ca: 'package.json' } })).toThrow('holds no PEM text');
  expect(() => createClient({ tls: { cert: makeCertificate().cert } })).toThrow('cert and key go together');
  expect(() => createClient({ tls: { cert: makeCertificate().cert, key: makeCertificate().key } })).toThrow(
    'mismatch',
  );
});

test.each(['meta', 'text'])('%s with memcached -Y', async (protocol) => {
  const memcached = await ownMemcached({ args: ['-Y', writeConfig('ann:sesame\n')] });
  const login = (options) => clientOf({ servers: memcached.address, protocol, ...options });
  const client = login({ username: 'ann', password: 'sesame' });
  expect(await Promise.all([client.set('k', 'v'), client.get('k')])).toEqual([true, 'v']);
  const refused = await login({ username: 'ann', password: 'hunter2' })
    .get('k')
    .catch((error) => error);
  expect([refused.code, refused.message.includes('hunter2')]).toEqual([41, false]);
  await expect(login({}).get('k')).rejects.toMatchObject({ code: 41 });

  const open = await ownMemcached();
  await login({ servers: open.address, username: 'ann', password: 'sesame' }).get('k');
  expect(await open.peek('mcdbridge:auth')).toBeUndefined();
});

test('IPv6', async (context) => {
  const memcached = await ownMemcached({ host: '::1' }).catch(() => undefined);
  if (!memcached) console.error('!!! SKIPPED: IPv6, because this machine has no ::1');
  context.skip(!memcached);
  const client = clientOf({ servers: memcached.address });
  expect([await client.set('k', 'v'), client.serverFor('k')]).toEqual([true, `[::1]:${memcached.port}`]);
});
