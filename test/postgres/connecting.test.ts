// biome-ignore-all lint/suspicious/noTemplateCurlyInString: the config's own references
import { chownSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, inject, test, vi } from 'vitest';
import { Pool } from '../../adapters/postgres/connection/pool.js';
import { withSession } from '../../adapters/postgres/connection/session.js';
import { Wakeups } from '../../adapters/postgres/delivery/wakeups.js';
import { describeFailure } from '../../bridge/failures.js';
import { loadConfig, parseConfig } from '../../src/config/load.js';
import { makeCertificate } from '../rig/certificates.js';
import { type Postgres, queryOnce, startPostgres, uniqueName } from '../rig/postgres.js';
import { freePort, tempFolder, unprivileged } from '../rig/process.js';

const { cert, key } = makeCertificate('DNS:db.example,IP:127.0.0.1');
const ENCRYPTED = 'select ssl from pg_stat_ssl where pid = pg_backend_pid()';
let server: Postgres;

beforeAll(async () => {
  const hba = join(dirname(key), 'hba.conf');
  const lines = [
    'hostssl all tls_only all md5',
    'hostnossl all plain_only all md5',
    'hostssl all certified all md5 clientcert=verify-ca',
    'host all tls_only,plain_only,certified,stranger all reject',
    'host all all all md5',
  ];
  writeFileSync(hba, lines.join('\n'));
  if (unprivileged)
    for (const path of [dirname(key), cert, key]) chownSync(path, unprivileged.uid, unprivileged.gid);
  server = await startPostgres({
    ssl: 'on',
    ssl_cert_file: cert,
    ssl_key_file: key,
    ssl_ca_file: cert,
    hba_file: hba,
  });
  for (const role of ['tls_only', 'plain_only', 'certified', 'either'])
    await queryOnce(server.url, `create role ${role} login password 'pw'`);
});
afterAll(() => server.stop());
afterEach(() => vi.unstubAllEnvs());

const urlOf = (login: string, query = '') =>
  `postgres://${login}@127.0.0.1:${server.port}/postgres?application_name=${uniqueName('t')}&${query.replaceAll('CERT', cert).replace('KEY', key)}`;

/** Whether a pool's connections, a session and a listener all get in, and with TLS. */
async function encrypted(url: string): Promise<boolean> {
  const pool = new Pool(url, 'test', 3, 20_000);
  const pooled = await Promise.all([1, 2, 3, 4].map(() => pool.query(ENCRYPTED))).finally(() => pool.end());
  return withSession(url, 'test', 20_000, async (db) => {
    const wakeups = new Wakeups(db.url, () => {});
    await wakeups.listen().finally(() => wakeups.close());
    const rows = await db.query(ENCRYPTED);
    for (const result of pooled) expect(result.rows).toEqual(rows);
    return rows[0]?.ssl;
  });
}

test.each([
  ['either', '', false],
  ['tls_only', '', true],
  ['plain_only', '', false],
  ['either', 'sslmode=disable', false],
  ['either', 'ssl=false', false],
  ['either', 'ssl=no-verify', true],
  ['either', 'sslmode=no-verify', true],
  ['either', 'sslrootcert=CERT', true],
  ['either', 'sslmode=require&sslrootcert=CERT', true],
  ['either', 'sslmode=require&uselibpqcompat=true', true],
  ['either', 'sslmode=verify-ca&uselibpqcompat=true&sslrootcert=CERT&host=localhost', true],
  ['either', 'sslmode=prefer&uselibpqcompat=true', true],
  ['plain_only', 'sslmode=prefer&uselibpqcompat=true', false],
  ['certified', 'sslrootcert=CERT&sslcert=CERT&sslkey=KEY', true],
])('role %s with "%s" gets in, TLS %s, and pg warns of nothing', async (role, query, tls) => {
  const warn = vi.spyOn(process, 'emitWarning');
  expect(await encrypted(urlOf(`${role}:pw`, query))).toBe(tls);
  expect(warn).not.toHaveBeenCalled();
});

test.each([
  ...['allow', 'prefer', 'require', 'verify-ca', 'verify-full'].flatMap((mode) => [
    ['either:pw', `sslmode=${mode}`, 'Add sslrootcert=FILE'],
    ['either:pw', `sslmode=${mode}&sslrootcert=CERT&host=localhost`, 'put a host name'],
  ]),
  ['either:pw', 'ssl=true', 'Add sslrootcert=FILE'],
  ['either:pw', 'sslrootcert=system', 'Add sslrootcert=FILE'],
  ['either:pw', 'sslrootcert=system&sslmode=require&uselibpqcompat=true', 'Add sslrootcert=FILE'],
  ['tls_only:pw', 'sslmode=disable', 'take sslmode=disable out'],
  ['tls_only:wrong', '', 'password authentication failed'],
  ['certified:pw', '', 'an sslcert and sslkey'],
  ['stranger:pw', '', 'add a line for this host'],
])('%s with "%s" is refused with: %s', async (login, query, hint) => {
  const failure = JSON.stringify(await encrypted(urlOf(login, query)).catch(describeFailure));
  expect(failure).toContain(hint);
  expect(failure.includes('the password')).toBe(login.endsWith('wrong'));
});

test("sslrootcert=system trusts the system's authorities, and checks the name", async () => {
  vi.stubEnv('SSL_CERT_FILE', cert);
  expect(await encrypted(urlOf('tls_only:pw', 'sslrootcert=system'))).toBe(true);
  await expect(encrypted(urlOf('tls_only:pw', 'sslrootcert=system&host=localhost'))).rejects.toThrow(
    'put a host name',
  );
});

test('PGSSLMODE counts where the URL says nothing', async () => {
  vi.stubEnv('PGSSLMODE', 'require');
  await expect(encrypted(urlOf('either:pw'))).rejects.toThrow('Add sslrootcert=FILE');
  expect(await encrypted(urlOf('either:pw', 'sslmode=disable'))).toBe(false);
});

test("libpq's prefer falls back on a server without TLS", async () => {
  expect(await encrypted(`${inject('postgresUrl')}?sslmode=prefer&uselibpqcompat=true`)).toBe(false);
});

/** A new role, and the URL of a config that takes `secretOf(password)` from a file. */
async function rotating(
  written: (role: string) => string,
  secretOf = (_role: string, password: string) => password,
) {
  const [role, folder] = [uniqueName('role'), tempFolder()];
  const secret = join(folder, 'secret');
  async function rotate(password: string) {
    await queryOnce(server.url, `alter role ${role} password '${password}'`);
    writeFileSync(secret, `${secretOf(role, password)}\n`);
  }
  await queryOnce(server.url, `create role ${role} login`);
  await rotate('first');
  writeFileSync(join(folder, 'config.yaml'), `postgres:\n  url: ${written(role)}`);
  const url = parseConfig(await loadConfig(join(folder, 'config.yaml'))).postgres?.url ?? '';
  return { url, rotate, secret };
}

test.each([1, 2])('a rotated password is used for each new connection, with %i hosts', async (hosts) => {
  const other = hosts > 1 ? `127.0.0.1:${await freePort()},` : '';
  const { url, rotate, secret } = await rotating((role) =>
    urlOf(`${role}:\${file:secret}`).replace('@', `@${other}`),
  );
  const pool = new Pool(url, 'test', 1, 20_000);
  for (const password of ['first', 'second', 'db:5432/?Action=a%2Fb&c#d@e']) {
    await rotate(password);
    (await pool.connect()).release(true);
    expect(await encrypted(url)).toBe(false);
  }
  writeFileSync(secret, '');
  expect(await encrypted(url)).toBe(false);
  rmSync(secret);
  expect(await encrypted(url)).toBe(false);
  await pool.end();
});

test('of a whole URL in a file, only the login is followed', async () => {
  const whole = (role: string, password: string) =>
    `postgres://${role}:${password}@127.0.0.1:${server.port}/postgres`;
  const { url, rotate, secret } = await rotating(() => '${file:secret}', whole);
  writeFileSync(secret, url.replace(/postgres$/, 'template1'));
  const rows = await withSession(url, 'test', 20_000, (db) => db.query('select current_database()'));
  expect(rows).toEqual([{ current_database: 'postgres' }]);
  await rotate('second');
  expect(await encrypted(url)).toBe(false);
});
