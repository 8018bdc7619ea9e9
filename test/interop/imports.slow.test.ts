import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { HONOURED, REFUSED, WITHOUT_EFFECT } from '../../src/client/importers/behaviors.js';
import { createClient, loadConfig } from '../../src/index.js';
import { writeConfig } from '../rig/daemon.js';
import { createDatabase, queryOnce } from '../rig/postgres.js';
import { tempFolder } from '../rig/process.js';
import { seeded } from '../rig/random.js';
import { clientOf, ownMemcached } from '../support/fixtures.js';
import { sampleKeys } from '../support/placement-cases.js';
import { libmemcachedPlaces } from './oracle.js';

const KEYS = sampleKeys(300);
const placesFrom = async (source) => {
  const client = createClient((await loadConfig(source, { env: {} })).cache);
  return KEYS.map((key) => client.serverFor(key));
};

function randomOptions(random) {
  const maybe = (option) => (random.below(2) ? [option] : []);
  const options = [
    ...random.times(
      2 + random.below(4),
      (at) =>
        random.pick([
          `--SERVER=node${9 - at}.example`,
          `--SERVER=192.0.2.${at}:11212`,
          `--SOCKET="/run/m${at}"`,
        ]) + random.pick(['', '', '', '/?3']),
    ),
    ...maybe(`--HASH=${random.pick(['MD5', 'crc', 'FNV1_64', 'FNV1A_32', 'MURMUR', 'jenkins'])}`),
    ...maybe(`--DISTRIBUTION=${random.pick(['consistent', 'CONSISTENT', 'consistent,MD5', 'modula'])}`),
    ...[
      '--NAMESPACE="app:"',
      '--HASH-WITH-NAMESPACE',
      '--SORT-HOSTS',
      '--POOL-MAX=4',
      '--CONNECT-TIMEOUT=100',
    ].flatMap(maybe),
  ];
  return options
    .map((option) => [random.below(1000), option])
    .sort((a, b) => a[0] - b[0])
    .map(([, option]) => option);
}

test('random option strings, in any order, place keys as libmemcached does', async () => {
  for (let seed = 0; seed < 300; seed++) {
    const options = randomOptions(seeded(seed)).join(' ');
    expect((await placesFrom(options)).join(), options).toBe(
      libmemcachedPlaces(['options', options], KEYS).join(),
    );
  }
});

test('so do files, and the LIBMEMCACHED variable', async () => {
  for (let seed = 0; seed < 20; seed++) {
    const options = randomOptions(seeded(seed));
    const file = writeConfig(`# a comment\n${options.join('\n')}\n`, join(tempFolder(), 'options'));
    const real = libmemcachedPlaces(['options', ''], KEYS, { LIBMEMCACHED: `--CONFIGURE-FILE="${file}"` });
    expect((await placesFrom(file)).join(), options.join(' ')).toBe(real.join());
  }
});

test("every behavior in libmemcached's header is accounted for", () => {
  const names = readFileSync('/usr/include/libmemcached-1.0/types/behavior.h', 'utf8').match(
    /(?<=MEMCACHED_BEHAVIOR_)\w+/g,
  );
  expect([HONOURED, WITHOUT_EFFECT, REFUSED].flatMap(Object.keys).concat('MAX')).toEqual(
    expect.arrayContaining(names),
  );
});

test.each([
  ['', ''],
  ['HASH:MURMUR', ''],
  ['KETAMA:1', ':3'],
  ['KETAMA_WEIGHTED:1', ':3'],
  ['HASH:MD5,DISTRIBUTION:CONSISTENT', ''],
  ['DISTRIBUTION:CONSISTENT,HASH:MD5', ''],
  ['SORT_HOSTS:1,DEAD_TIMEOUT:2', ''],
])('we find the keys of a real pgmemcache with %j and weights %j', async (behavior, weight) => {
  const [first, ...rest] = await Promise.all([1, 2, 3].map(() => ownMemcached()));
  const settings = [
    `default_servers = '${first.address}${weight},${rest.map(({ address }) => address)}'`,
    `default_behavior = '${behavior}'`,
  ];
  const { adminUrl } = await createDatabase(inject('postgresUrl'));
  await queryOnce(adminUrl, 'create extension pgmemcache');
  await queryOnce(
    adminUrl,
    `${settings.map((line) => `set pgmemcache.${line};`).join('')}
    select memcache_set(key, text 'v') from unnest('{${KEYS}}'::text[]) key`,
  );
  const file = writeConfig(
    settings.map((line) => `pgmemcache.${line}\n`).join(''),
    join(tempFolder(), 'postgresql.conf'),
  );
  expect((await clientOf((await loadConfig(file)).cache).getMany(KEYS)).size).toBe(KEYS.length);
});
