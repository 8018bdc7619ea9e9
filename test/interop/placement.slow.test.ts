import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { parseServer } from '../../src/client/placement/address.js';
import { createClient } from '../../src/index.js';
import { startTwemproxy } from '../rig/twemproxy.js';
import { clientOf, ownMemcached, stopping } from '../support/fixtures.js';
import { abbreviate, HASHES, PLACEMENT_CASES, sampleKeys } from '../support/placement-cases.js';
import { libmemcachedPlaces } from './oracle.js';

const BEHAVIOR = { HASH: 2, DISTRIBUTION: 9, SORT_HOSTS: 12, KETAMA_WEIGHTED: 16, HASH_WITH_PREFIX_KEY: 25 };
const DISTRIBUTION = { modula: 0, consistent: 1, 'ketama-spy': 4 };
const KEYS = sampleKeys(3000);

function setUpFor({ servers, distribution, hash, sortHosts, namespace, hashNamespace }) {
  const behavior = (name, value) => ['behavior', `${BEHAVIOR[name]} ${value}`];
  return [
    distribution.startsWith('ketama') && behavior('KETAMA_WEIGHTED', 1),
    distribution in DISTRIBUTION && behavior('DISTRIBUTION', DISTRIBUTION[distribution]),
    hash && behavior('HASH', HASHES.indexOf(hash)),
    sortHosts && behavior('SORT_HOSTS', 1),
    hashNamespace && behavior('HASH_WITH_PREFIX_KEY', 1),
    namespace && ['namespace', namespace],
    ...servers.map(parseServer).map(({ host, port, weight }) => ['server', `${host} ${port} ${weight}`]),
  ]
    .filter(Boolean)
    .flat();
}

test.each(Object.keys(PLACEMENT_CASES))('%s agrees with libmemcached', (name) => {
  const client = createClient(PLACEMENT_CASES[name]);
  expect(KEYS.map((key) => client.serverFor(key))).toEqual(
    libmemcachedPlaces(setUpFor(PLACEMENT_CASES[name]), KEYS),
  );
});

test("the quick suite's vectors are the oracles' (vitest -u rewrites them)", async () => {
  const vectors = Object.entries(PLACEMENT_CASES).map(
    ([name, options]) =>
      `${name}: ${abbreviate(libmemcachedPlaces(setUpFor(options), KEYS.slice(0, 100)))}\n`,
  );
  await expect(vectors.join('')).toMatchFileSnapshot('../fixtures/placement.txt');
});

test('hsieh agrees with twemproxy', async () => {
  // twemproxy numbers its servers in the order of their names.
  const memcacheds = await Promise.all([1, 2, 3, 4, 5].map(() => ownMemcached()));
  const servers = memcacheds.map(({ address }) => address).sort();
  const proxy = stopping(await startTwemproxy(servers, { hash: 'hsieh', distribution: 'modula' }));
  await clientOf({ servers: proxy.address, protocol: 'text' }).setMany(KEYS.map((key) => [key, 'v']));
  expect((await clientOf({ servers, hash: 'hsieh' }).getMany(KEYS)).size).toBe(KEYS.length);
});

test('rendezvous agrees with pymemcache on ASCII keys', () => {
  const servers = ['a.example:11211', 'b.example:11211', '192.0.2.7:11212'];
  const keys = KEYS.map(encodeURIComponent).filter((key) => key.length < 250);
  const script = `import sys
from pymemcache.client.rendezvous import RendezvousHash
ring = RendezvousHash(sys.argv[1:])
for key in sys.stdin.read().split(): print(ring.get_node(key))`;
  const theirs = execFileSync('/usr/bin/python3', ['-c', script, ...servers], {
    input: keys.join(' '),
    encoding: 'utf8',
  });
  const client = createClient({ servers, distribution: 'rendezvous' });
  expect(keys.map((key) => client.serverFor(key))).toEqual(theirs.trim().split('\n'));
});
