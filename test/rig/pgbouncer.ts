import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { debianBinary } from './binaries.js';
import { changeUrl } from './postgres.js';
import { accepts, freePort, Process, tempFolder, unprivileged } from './process.js';

/** A PgBouncer in front of the database and role in `url`. */
export async function startPgBouncer(url: string, settings: string) {
  const { port: serverPort, username, password } = new URL(url);
  const folder = tempFolder(unprivileged);
  const port = await freePort();
  writeFileSync(join(folder, 'users.txt'), `"${username}" "${password}"\n`);
  writeFileSync(
    join(folder, 'pgbouncer.ini'),
    `[databases]\n* = host=127.0.0.1 port=${serverPort}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}
unix_socket_dir =\nauth_type = md5\nauth_file = ${folder}/users.txt\n${settings}\n`,
  );
  const { path, env } = debianBinary('pgbouncer');
  // It drops root by itself, after its libraries are loaded from wherever only root may read.
  const args = [...(unprivileged ? ['-u', 'nobody'] : []), join(folder, 'pgbouncer.ini')];
  const child = await new Process(path, args, { env }).ready(() => accepts({ port }));
  return { url: changeUrl(url, { port: String(port) }), stop: () => child.stop() };
}
