import { execFileSync } from 'node:child_process';
import { chownSync, copyFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { isOutage } from '../../adapters/postgres/connection/faults.js';
import { Pool } from '../../adapters/postgres/connection/pool.js';
import { makeCertificate } from '../rig/certificates.js';
import { startDaemon, writeConfig } from '../rig/daemon.js';
import { startPostgres } from '../rig/postgres.js';
import { freePort, tempFolder, unprivileged } from '../rig/process.js';
import { bridge, stopping } from '../support/fixtures.js';

async function serving({ cert, key } = makeCertificate()) {
  if (unprivileged)
    for (const path of [dirname(key), cert, key]) chownSync(path, unprivileged.uid, unprivileged.gid);
  const { url } = stopping(await startPostgres({ ssl: 'on', ssl_cert_file: cert, ssl_key_file: key }));
  return {
    url,
    untrusted: `${url}?sslmode=require`,
    trusted: `${url}?sslmode=require&sslrootcert=${cert}`,
    cert,
  };
}

function expired() {
  const { cert, key } = makeCertificate();
  const old = `${cert}.old`;
  execFileSync('openssl', ['x509', '-in', cert, '-signkey', key, '-days', '-1', '-out', old], {
    stdio: 'pipe',
  });
  return { cert: old, key };
}

test.each([
  ['an untrusted certificate', async () => (await serving()).untrusted, 'Add sslrootcert=FILE'],
  [
    'an untrusted certificate on one of two hosts',
    async () => (await serving()).untrusted.replace('@', `@127.0.0.1:${await freePort()},`),
    'Add sslrootcert=FILE',
  ],
  ['another name', async () => (await serving(makeCertificate('DNS:db.example'))).trusted, 'put a host name'],
  ['an expired certificate', async () => (await serving(expired())).trusted, 'renew'],
  ['a server without TLS', async () => `${inject('postgresUrl')}?sslmode=require`, 'turn ssl on'],
  [
    'a missing file',
    async () => `${inject('postgresUrl')}?sslrootcert=${join(tempFolder(), 'none.pem')}`,
    'files that this user can read',
  ],
])('%s is a fault in the set-up, with its remedy', async (_, makeUrl, remedy) => {
  const url = await makeUrl();
  const config = writeConfig({ cache: { servers: `127.0.0.1:${await freePort()}` }, postgres: { url } });
  const refusal = await startDaemon(config).then((daemon) => daemon.stop().then(() => 'it started'), String);
  expect(refusal).toContain(remedy);
  expect(refusal).not.toContain(/:(\w+)@/.exec(url)?.[1]);
  const error = await new Pool(url, 'test', 1, 20_000).query('select').catch((error) => error);
  expect([isOutage(error), error.message]).toEqual([false, expect.stringContaining(remedy)]);
});

test('the remedy works, and a file that vanishes later fails only the queries', async () => {
  const { url, cert } = await serving();
  const rig = await bridge({ postgresUrl: url });
  const root = join(tempFolder(), 'root.pem');
  copyFileSync(cert, root);
  const verified = `${rig.url}?sslmode=require&sslrootcert=${root}`;
  await rig.daemon({ postgres: { url: verified } });
  await rig.sql(`update routes set target = 'carol'`);
  await rig.drained();

  const pool = new Pool(verified, 'test', 1, 20_000);
  const only = await pool.connect();
  const waiting = pool.query('select');
  rmSync(root);
  only.release(true);
  await expect(waiting).rejects.toThrow('files that this user can read');
});
