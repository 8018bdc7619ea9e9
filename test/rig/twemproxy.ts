import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { debianBinary } from './binaries.js';
import { accepts, freePort, Process, tempFolder } from './process.js';

export async function startTwemproxy(servers: string[], settings = {}) {
  const { path, env } = debianBinary('nutcracker');
  const [port, statsPort] = [await freePort(), await freePort()];
  const file = join(tempFolder(), 'nutcracker.yml');
  writeFileSync(
    file,
    stringify({
      pool: { ...settings, listen: `127.0.0.1:${port}`, servers: servers.map((server) => `${server}:1`) },
    }),
  );
  const args = ['-c', file, '-o', `${file}.log`, '-a', '127.0.0.1', '-s', String(statsPort)];
  const child = await new Process(path, args, { env }).ready(() => accepts({ port }));
  return { port, address: `127.0.0.1:${port}`, stop: () => child.stop() };
}
