import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { debianBinary } from './binaries.js';
import { accepts, freePort, Process, tempFolder, until } from './process.js';

interface Options {
  args?: string[];
  env?: Record<string, string>;
  unix?: boolean;
  host?: string;
  /** To take the place of a server that has stopped. */
  port?: number;
  /** Also takes datagrams, on the same port. */
  udp?: boolean;
}

export async function startMemcached({
  args = [],
  env,
  unix,
  udp,
  host = '127.0.0.1',
  ...given
}: Options = {}) {
  const binary = debianBinary('memcached');
  const port = unix ? 0 : (given.port ?? (await freePort()));
  const path = unix ? join(tempFolder(), 'memcached.sock') : '';
  const target = unix ? { path } : { host, port };
  const place = unix ? ['-s', path] : ['-l', host, '-p', String(port)];
  const all = [
    '-u',
    userInfo().username,
    '-U',
    String(udp ? port : 0),
    '-t',
    '1',
    '-m',
    '256',
    ...place,
    ...args,
  ];
  const launch = () =>
    new Process(binary.path, all, { env: { ...binary.env, ...env } }).ready(() => accepts(target));

  let child = await launch();
  return {
    port,
    address: unix ? path : host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`,
    stop: () => child.stop(),
    async start() {
      child = await launch();
    },
    freeze: () => freeze(child),
    thaw: () => child.signal('SIGCONT'),
    /** Speaks to it past our client. */
    raw: (commands: string) => exchange(target, commands),
    /** What a classic client would get. */
    async peek(key: string) {
      const [, flags, value] =
        /^VALUE \S+ (\d+) \d+\r\n(.*)\r\nEND\r\n$/s.exec(await exchange(target, `get ${key}\r\n`)) ?? [];
      return value === undefined ? undefined : { value, flags: Number(flags) };
    },
    /** Seconds that a key has left; -1 for ever. */
    ttl: async (key: string) => Number(/ t(-?\d+)/.exec(await exchange(target, `mg ${key} t\r\n`))?.[1]),
  };
}

export type Memcached = Awaited<ReturnType<typeof startMemcached>>;

export async function freeze(child: Process) {
  child.signal('SIGSTOP');
  if (process.platform !== 'linux') return;
  await until(() => readFileSync(`/proc/${child.child.pid}/stat`, 'utf8').includes(') T '));
}

/** Sends classic commands and then `quit`, and returns all that came back. */
export async function exchange(
  target: { port: number; host?: string } | { path: string },
  commands: string | Buffer,
) {
  const socket = connect({ host: '127.0.0.1', ...target });
  const chunks: Buffer[] = [];
  socket.on('data', (chunk) => chunks.push(chunk));
  socket.write(commands);
  socket.write('quit\r\n');
  await once(socket, 'close');
  return Buffer.concat(chunks).toString();
}
