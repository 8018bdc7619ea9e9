import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { writeConfig } from '../rig/daemon.js';
import { tempFolder } from '../rig/process.js';
import { seeded } from '../rig/random.js';
import { startTwemproxy } from '../rig/twemproxy.js';
import { bridge, clientOf, ownMemcached, stopping } from '../support/fixtures.js';
import { sampleKeys } from '../support/placement-cases.js';

const run = (command, args, input) =>
  JSON.parse(execFileSync(command, args, { input: JSON.stringify(input), encoding: 'utf8' }));

function php(memcacheds, code, input = null) {
  const connect = `$in = json_decode(file_get_contents('php://stdin'), true); $m = new Memcached();
    $m->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true); $m->setOption(Memcached::OPT_PREFIX_KEY, 'app:');
    ${memcacheds.map(({ port }, at) => `$m->addServer('127.0.0.1', ${port}, ${at + 1});`).join('')}`;
  return run('php', ['-r', `${connect} $out = null; ${code} echo json_encode($out);`], input);
}

async function phpCluster(options = {}) {
  const memcacheds = await Promise.all([1, 2, 3].map(() => ownMemcached()));
  const servers = memcacheds.map(({ address }, at) => `${address}/?${at + 1}`);
  return {
    memcacheds,
    client: clientOf({
      servers,
      distribution: 'ketama-weighted',
      namespace: 'app:',
      codec: 'php',
      ...options,
    }),
  };
}

const random = seeded(9);
const prose = (words) =>
  random
    .times(words, () => random.pick(['call ', 'route ', 'é', 'a'.repeat(400), String(random.below(1e6))]))
    .join('');
const LONG = [prose(100), prose(5000)];

test('PHP finds our keys, with a prefix, weights and group keys', async () => {
  const { memcacheds, client } = await phpCluster();
  const keys = sampleKeys(300).map((key) => key.replace(/[^!-~]/g, '~'));
  await client.setMany(keys.map((key) => [key, 'plain']));
  for (const group of keys) await client.set('member', group, { group });
  const found = php(
    memcacheds,
    `foreach ($in as $key) $out[] = [$m->get($key), $m->getByKey($key, 'member')];`,
    keys,
  );
  expect(found).toEqual(
    await Promise.all(keys.map(async (group) => ['plain', await client.get('member', { group })])),
  );
  expect(new Set(found.map(([, member]) => member)).size).toBe(3);
});

test("PHP's scalars and compression, both ways", async () => {
  const { memcacheds, client } = await phpCluster({ compressAbove: 2000 });
  const values = ['', '0170555', 'José', 0, -42, 1.5, -2.5e-30, true, false, ...LONG];
  for (const compression of ['FASTLZ', 'ZLIB']) {
    php(
      memcacheds,
      `$m->setOption(Memcached::OPT_COMPRESSION_TYPE, Memcached::COMPRESSION_${compression}); foreach ($in as $at => $value) $m->set("k$at", $value);`,
      values,
    );
    expect(await Promise.all(values.map((_, at) => client.getValue(`k${at}`)))).toEqual(values);
    expect((await client.getItem('k10')).flags).toBe(compression === 'ZLIB' ? 48 : 80);
  }
  for (const [at, value] of values.entries()) await client.setValue(`ours${at}`, value);
  expect((await client.getItem('ours10')).flags).toBe(48);
  expect(
    php(memcacheds, `for ($at = 0; $at < $in; $at++) $out[] = $m->get("ours$at");`, values.length),
  ).toEqual(values);

  php(memcacheds, `$m->set('max', PHP_INT_MAX); $m->set('array', [1]);`);
  expect(await client.getValue('max')).toBe(2n ** 63n - 1n);
  await expect(client.getValue('array')).rejects.toMatchObject({ code: 28 });
});

test("pylibmc's scalars and compression, both ways, and its default placement", async () => {
  const servers = (await Promise.all([1, 2, 3].map(() => ownMemcached()))).map(({ address }) => address);
  const client = clientOf({ servers, codec: 'pylibmc', compressAbove: 2000 });
  const values = ['', 'José', 0, 1, -42, true, false, ...LONG];
  for (const [at, value] of values.entries()) await client.setValue(`öurs${at}`, value);
  await client.setValue('our-bytes', Buffer.from([0, 255]));
  const script = `import json, pylibmc, sys
m, values = pylibmc.Client(sys.argv[1:], binary=True), json.load(sys.stdin)
for at, value in enumerate(values): m.set(f'k{at}', value, min_compress_len=2000)
m.set_multi({'bytes': m.get('our-bytes') + b'!', 'big': 2**70, 'pickle': 1.5})
print(json.dumps([m.get(f'öurs{at}') for at in range(len(values))]))`;
  // pylibmc writes a boolean under a flag of its own, but reads it back as 0 or 1.
  const asPythonReads = values.map((value) => (typeof value === 'boolean' ? Number(value) : value));
  expect(run('/usr/bin/python3', ['-c', script, ...servers], values)).toEqual(asPythonReads);
  expect(await Promise.all(values.map((_, at) => client.getValue(`k${at}`)))).toEqual(values);
  expect([await client.getValue('bytes'), await client.getValue('big')]).toEqual([
    Buffer.from([0, 255, 33]),
    2n ** 70n,
  ]);
  await expect(client.getValue('pickle')).rejects.toThrow('cannot decode a pickle');
});

test('through twemproxy, fetch is still safe', async () => {
  const proxy = stopping(
    await startTwemproxy([(await ownMemcached()).address, (await ownMemcached()).address]),
  );
  const client = clientOf({ servers: proxy.address, protocol: 'text' });
  expect(await client.fetch('k', () => client.delete('k').then(() => 'old'))).toBe('old');
  expect(await client.fetch('k', () => 'new')).toBe('new');
  expect([
    await client.get('k'),
    await client.incr('n', 1, { initial: 5 }),
    await client.touch('k', 9),
  ]).toEqual(['new', 5n, true]);
});

test('SASL PLAIN', async () => {
  const folder = tempFolder();
  const database = join(folder, 'sasldb');
  writeConfig(`mech_list: plain\nsasldb_path: ${database}\n`, join(folder, 'memcached.conf'));
  execFileSync(
    '/usr/sbin/saslpasswd2',
    ['-a', 'memcached', '-c', '-p', '-f', database, '-u', 'test', 'ann'],
    { input: 'sésame' },
  );
  const { address } = await ownMemcached({ args: ['-S'], env: { SASL_CONF_PATH: folder } });
  const login = (password) =>
    clientOf({ servers: address, protocol: 'binary', username: 'ann@test', password });
  expect(await login('sésame').fetch('k', () => 'v')).toBe('v');
  await expect(login('hunter2').get('k')).rejects.toMatchObject({ code: 41 });
  await expect(clientOf({ servers: address, protocol: 'binary' }).get('k')).rejects.toMatchObject({
    code: 41,
  });
});

test("PHP's sessions and touch work through the gateway", async () => {
  const { daemon } = await bridge({ servers: 2, listen: { gateway: 0 } });
  const port = (await daemon()).port('gateway');
  const settings = [
    'session.save_handler=memcached',
    `session.save_path=127.0.0.1:${port}`,
    'memcached.sess_binary_protocol=Off',
  ];
  const visit = `session_id('abc'); session_start(); $visits = $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1; session_write_close(); echo $visits;`;
  expect(
    [1, 2].map(() => run('php', [...settings.flatMap((setting) => ['-d', setting]), '-r', visit], null)),
  ).toEqual([1, 2]);
  const code = `$m->set('k', 'v'); $out = [$m->touch('k', 100), current($m->getVersion()), current($m->getStats())['cmd_touch']];`;
  expect(php([{ port }], code)).toEqual([true, '1.5.18', 1]);
});
