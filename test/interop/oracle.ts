import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { formatEndpoint } from '../../src/common/endpoint.js';
import { tempFolder } from '../rig/process.js';

let binary: string | undefined;

/** The server of each key according to the real libmemcached, set up by oracle.c's arguments. */
export function libmemcachedPlaces(setUp: string[], keys: string[], env = {}) {
  if (!binary) {
    binary = join(tempFolder(), 'oracle');
    execFileSync('cc', [new URL('oracle.c', import.meta.url).pathname, '-o', binary, '-lmemcached']);
  }
  const input = keys.map((key) => `${Buffer.from(key).toString('hex')}\n`).join('');
  const lines = execFileSync(binary, setUp, { input, encoding: 'utf8', env }).trim().split('\n');
  return lines
    .map((line) => line.split(' '))
    .map(([host, port]) => (port === '0' ? host : formatEndpoint({ host, port: Number(port) })));
}
