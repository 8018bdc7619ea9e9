import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { postgresBinary, versionIn } from './postgres-binaries.js';
import { freePort, Process, tempFolder, unprivileged } from './process.js';

/** A throwaway cluster with a superuser `postgres`. `fsync` is off unless the settings say otherwise. */
export async function startPostgres(
  settings: Record<string, string | number> = {},
  { version = versionIn(process.env) } = {},
) {
  const home = tempFolder(unprivileged);
  const data = join(home, 'data');
  // A superuser can run programs, so other users of this machine must not get in.
  const password = randomBytes(12).toString('hex');
  writeFileSync(join(home, 'password'), password, { mode: 0o644 });
  const initdb = [
    '-D',
    data,
    '-U',
    'postgres',
    '-A',
    'md5',
    '--pwfile=password',
    '-E',
    'UTF8',
    '--locale=C',
    '-N',
  ];
  runPostgresProgram('initdb', initdb, { version, cwd: home });

  return runPostgres({ version, home, data, password }, settings);
}

/** Runs one of PostgreSQL's programs to its end, as the server's user, and returns what it printed. */
export function runPostgresProgram(
  name: string,
  args: string[],
  { version, cwd = '/', input }: { version?: number; cwd?: string; input?: string | Buffer } = {},
) {
  const { path, env } = postgresBinary(name, version);
  const options = { cwd, input, env: { ...process.env, HOME: cwd, ...env }, timeout: 30_000 };
  return execFileSync(path, args, { ...options, ...unprivileged, stdio: 'pipe' });
}

/** Starts a server on a data folder that is ready. */
export async function runPostgres(
  files: { version?: number; home: string; data: string; password: string },
  settings: Record<string, string | number>,
) {
  const { version, home, data, password } = files;
  const { path, env } = postgresBinary('postgres', version);
  const port = await freePort();
  const url = `postgres://postgres:${password}@127.0.0.1:${port}/postgres`;
  const all = { port, listen_addresses: '127.0.0.1', unix_socket_directories: '', fsync: 'off', ...settings };
  const args = ['-D', data, ...Object.entries(all).flatMap(([name, value]) => ['-c', `${name}=${value}`])];
  const launch = () =>
    new Process(path, args, {
      cwd: home,
      ...unprivileged,
      env: { HOME: home, ...env },
      stopSignal: 'SIGQUIT',
    }).ready(() => queryOnce(url, 'select'));

  let child = await launch();
  return {
    url,
    port,
    files,
    settings,
    /** Without a checkpoint, as in a crash. */
    stop: () => child.stop(),
    async start() {
      child = await launch();
    },
  };
}

export type Postgres = Awaited<ReturnType<typeof runPostgres>>;

export async function connectTo(url: string) {
  const client = new pg.Client(url);
  client.on('error', () => {});
  await client.connect();
  return client;
}

export async function queryOnce(url: string, text: string, values?: unknown[]) {
  const client = await connectTo(url);
  return client
    .query(text, values)
    .then((result) => [result].flat().at(-1)?.rows ?? [])
    .finally(() => client.end());
}

export function changeUrl(
  url: string,
  parts: Partial<Pick<URL, 'username' | 'password' | 'port' | 'pathname'>>,
) {
  return Object.assign(new URL(url), parts).href;
}

export const uniqueName = (prefix: string) => `${prefix}_${randomBytes(5).toString('hex')}`;

/** A new database, and the URL of its owner, who is no superuser. */
export async function createDatabase(adminUrl: string, options = '') {
  const name = uniqueName('db');
  await queryOnce(adminUrl, `create role ${name} login password 'secret-${name}'`);
  await queryOnce(adminUrl, `create database ${name} owner ${name} template template0 ${options}`);
  return {
    url: changeUrl(adminUrl, { username: name, password: `secret-${name}`, pathname: name }),
    adminUrl: changeUrl(adminUrl, { pathname: name }),
  };
}
