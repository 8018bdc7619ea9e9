// Debian 12 builds memcached without its proxy, so Debian unstable's runs beside Asterisk. That takes root.
import { existsSync, mkdtempSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { unstableRoot } from './asterisk.js';
import { run } from './binaries.js';
import { accepts, freePort, Process, removeAtExit } from './process.js';

const HOME = '/opt/memcached';

/** Only unpacks it, since installing would bring systemd. Gives the root folder. */
export function fetchMemcachedProxy(): string {
  const root = unstableRoot();
  if (existsSync(join(root, HOME))) return root;
  // If the update is refused, the download tells whether the lists that debootstrap left will do.
  const script = `set -e; cd "$(mktemp -d)"; apt-get update || true
    apt-get download memcached $(apt-cache depends memcached | grep -o 'lib\\(lua\\|event\\)[^ >]*')
    for file in *.deb; do dpkg-deb -x "$file" unpacked; done
    mkdir unpacked/lib; cp -a unpacked/usr/lib/*/lib*.so* unpacked/lib; mv unpacked ${HOME}; rm -r "$PWD"`;
  run('chroot', [root, 'env', '-u', 'TMPDIR', 'sh', '-c', script]);
  return root;
}

/** memcached's own proxy, with one pool of the given servers. */
export async function startMemcachedProxy(servers: string[]) {
  const root = fetchMemcachedProxy();
  const folder = removeAtExit(mkdtempSync(join(root, 'tmp/mcdbridge-')));
  const backends = servers.map((server) => `"${server}"`).join();
  writeFileSync(
    join(folder, 'routes.lua'),
    `pools { main = { backends = { ${backends} } } }\nroutes { default = route_direct { child = "main" } }\n`,
  );
  const port = await freePort();
  const command = ['env', `LD_LIBRARY_PATH=${HOME}/lib`, `${HOME}/usr/bin/memcached`];
  const routes = `proxy_config=routelib,proxy_arg=/tmp/${basename(folder)}/routes.lua`;
  const args = ['-u', 'root', '-t', '1', '-l', '127.0.0.1', '-p', String(port), '-o', routes];
  const child = await new Process('chroot', [root, ...command, ...args]).ready(() => accepts({ port }));
  return { port, address: `127.0.0.1:${port}`, stop: () => child.stop() };
}
