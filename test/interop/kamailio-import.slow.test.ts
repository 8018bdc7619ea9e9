import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { loadConfig } from '../../src/index.js';
import { writeConfig } from '../rig/daemon.js';
import { kamailioBinary, kamailioFolders, OPERATIONS, startKamailio } from '../rig/kamailio.js';
import { tempFolder } from '../rig/process.js';
import { clientOf, ownMemcached } from '../support/fixtures.js';
import { INCLUDED, MATCHING, NOT_MATCHING, SCRIPTS, servers } from '../support/kamailio-cases.js';

test.each(SCRIPTS)('we find what a real Kamailio stores with %j', async (lines) => {
  const { address } = await ownMemcached();
  const [HOST, PORT] = address.split(':');
  const env = { HOST, PORT, CACHE: address };
  const folder = tempFolder();
  writeConfig(INCLUDED, join(folder, 'cache-site.cfg'));
  const file = writeConfig(`${lines}\n`, join(folder, 'cache.cfg'));
  const script = OPERATIONS.replace(/^modparam.*/m, `include_file "${file}"`);
  const kamailio = await startKamailio(script, 0, { variables: env });
  onTestFinished(kamailio.stop);
  await kamailio.sip('MESSAGE', 'set', { 'X-Key': 'k', 'X-Value': 'v' });
  const { cache } = await loadConfig(writeConfig(script, join(folder, 'kamailio.cfg')), { env });
  expect(cache.servers).toEqual([address]);
  expect(await clientOf(cache).get('k')).toBe('v');
});

test.each([...MATCHING, ...NOT_MATCHING])('a real Kamailio agrees on modparam("%s")', (pattern) => {
  const { path, env } = kamailioBinary();
  const { home, modules } = kamailioFolders();
  const script = `loadmodule "memcached.so"\n${servers('"127.0.0.1"', 'modparam', pattern)}\nrequest_route { exit; }\n`;
  const file = writeConfig(script, join(tempFolder(), 'kamailio.cfg'));
  const { stderr } = spawnSync(
    path,
    ['-c', '-E', '-l', '127.0.0.1', '-f', file, '-L', [...modules].join(':')],
    {
      env: { LD_LIBRARY_PATH: `${home}:${env.LD_LIBRARY_PATH ?? '/usr/lib'}` },
      encoding: 'utf8',
      timeout: 10_000,
    },
  );
  expect(stderr).toContain(MATCHING.includes(pattern) ? 'config file ok' : 'No module matching');
});
