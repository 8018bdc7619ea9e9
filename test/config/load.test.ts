import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseKeyTemplate } from '../../src/common/key-template.js';
import { createClient, loadConfig } from '../../src/index.js';
import { writeConfig } from '../rig/daemon.js';
import { seeded } from '../rig/random.js';

const load = (text, env = {}) => loadConfig(writeConfig(text), { env });
const complaint = (text, env?) =>
  load(text, env).then(
    () => 'accepted',
    (error) => error.message.replace(/\/\S*\//g, ''),
  );

test.each(['', '# nothing\n', '{}', 'cache:\nwatch:\nlisten:\n'])(
  'every section may be left out: %j',
  async (text) => {
    expect(await load(text)).toMatchObject({
      cache: { servers: ['127.0.0.1:11211'], timeoutMs: 1000, protocol: 'meta', distribution: 'modula' },
      watch: [],
      listen: {},
    });
  },
);

test('servers in every form, as a list or one string', async () => {
  const servers = ['a', 'b:11212/?3', '[::1]:11213', '/run/memcached.sock'];
  expect((await load({ cache: { servers } })).cache.servers).toEqual(servers);
  const client = createClient((await load({ cache: { servers: servers.join(', ') } })).cache);
  const used = new Set(Array.from({ length: 100 }, (_, at) => client.serverFor(`k${at}`)));
  expect([...used].sort()).toEqual(['/run/memcached.sock', '[::1]:11213', 'a:11211', 'b:11212']);
});

test('${NAME} is text, wherever it stands', async () => {
  const text =
    'cache:\n  servers: [${HOST}]\n  timeoutMs: ${MS}\n  namespace: $${x}${NS:-dev}\n  username: ann\n  password: ${PW} # ${UNSET}';
  expect((await load(text, { HOST: 'h:1', MS: '250', PW: 'a: b\nlisten: ${MS} #' })).cache).toMatchObject({
    servers: ['h:1'],
    timeoutMs: 250,
    namespace: '${x}dev',
    password: 'a: b\nlisten: ${MS} #',
  });
});

test.each([
  ['cache:\n  timeout: 5', 'mcdbridge.yaml:2: cache.timeout: unknown key; did you mean "timeoutMs"?'],
  ['\n\nCache: {}', 'mcdbridge.yaml:3: Cache: unknown key; did you mean "cache"?'],
  ['cache:\n  mode: writeonce', 'mcdbridge.yaml:2: cache.mode: unknown value; did you mean "write-once"?'],
  [
    'cache:\n  timeoutMs: soon',
    'mcdbridge.yaml:2: cache.timeoutMs: expected a whole number from 1 to 3600000',
  ],
  [
    'cache:\n  servers:\n    - a\n    - b:99999',
    'mcdbridge.yaml:4: cache.servers[1]: port 99999 is above 65535',
  ],
  ['postgres:\n  url: ${NOPE}', 'mcdbridge.yaml:2: postgres.url: environment variable NOPE is not set'],
  ['postgres: {url: /db}\nwatch:\n  - table: t', 'mcdbridge.yaml:3: watch[0].keys: is required'],
  [
    'postgres: {url: /db}\nwatch:\n  - table: t\n    keys: ["a{b"]',
    'mcdbridge.yaml:4: watch[0].keys[0]: unmatched "{"',
  ],
  ['watch: [{table: t, keys: k}]', 'mcdbridge.yaml:1: watch: needs postgres.url'],
  [
    'listen:\n  agi: 0.0.0.0:4573',
    'mcdbridge.yaml:2: listen.agi: binds beyond loopback, so "allow" must list',
  ],
  ['allow: [192.0.2.0/33]', 'mcdbridge.yaml:1: allow[0]: expected an address or a range'],
  ['cache:\n\tservers: a', 'mcdbridge.yaml:2: not valid YAML: Tabs'],
  ['cache: {}\ncache: {}', 'mcdbridge.yaml:2: not valid YAML: Map keys must be unique'],
  ['a: &a [*a]', 'mcdbridge.yaml:1: not valid YAML: an alias refers to itself'],
  ['cache: {servers: a, namespace:app}', 'mcdbridge.yaml:1: cache.namespace: put a space after the colon'],
  ['cahce:', 'mcdbridge.yaml:1: cahce: unknown key'],
  ['cache:\n  tls:\n    # ca: ca.pem', 'mcdbridge.yaml:2: cache.tls: has no value'],
  ['cache:\n  servers:', 'mcdbridge.yaml:2: cache.servers: has no value'],
  ['cache: {servers: "a:1 2"}', 'cache.servers[1]: expected host:port'],
  ['cache: {password: x}', 'cache.password: needs a username'],
  ['just text', 'mcdbridge.yaml:1: expected a mapping'],
])('%j is refused by file, line and key', async (text, message) => {
  expect(await complaint(text)).toContain(message);
});

test.each([
  'postgres:\n  url: hunter2',
  'cache:\n  password: |hunter2',
  'cache: {password:hunter2}',
  'cache:\n  password: *hunter2',
  'cache:\n  password: "hunter2',
])('an error does not quote the secret in %j', async (text) => {
  const message = await complaint(text);
  expect(message).toContain('mcdbridge.yaml');
  expect(message).not.toContain('hunter2');
});

test('tls takes the same words as any other flag', async () => {
  const tls = async (TLS) => (await load('cache:\n  tls: ${TLS}', { TLS })).cache.tls;
  expect([await tls('Yes'), await tls('false')]).toEqual([{ verify: true }, undefined]);
});

const SAMPLE = 'cache:\n  namespace: "café:"\n  mode: Write-Once\n';
test.each([
  ['a BOM', Buffer.from(`\ufeff${SAMPLE}`)],
  ['CRLF', Buffer.from(SAMPLE.replaceAll('\n', '\r\n'))],
  ['CR', Buffer.from(SAMPLE.replaceAll('\n', '\r'))],
  ['no-break spaces', Buffer.from(SAMPLE.replaceAll(' ', '\u00a0'))],
  ['Latin-1', Buffer.from(SAMPLE, 'latin1')],
  ['one Latin-1 comment', Buffer.concat([Buffer.from('# José\n', 'latin1'), Buffer.from(SAMPLE)])],
  ['UTF-16', Buffer.from(`\ufeff${SAMPLE}`, 'utf16le')],
  ['UTF-16 without a mark', Buffer.from(SAMPLE, 'utf16le')],
  ['UTF-16BE', Buffer.from(`\ufeff${SAMPLE}`, 'utf16le').swap16()],
  ['JSON', Buffer.from('{"cache":{"namespace":"café:","mode":"write-once"}}')],
])('a file saved with %s reads like a clean one', async (_, bytes) => {
  const file = writeConfig('');
  writeFileSync(file, bytes);
  expect((await loadConfig(file)).cache).toMatchObject({ namespace: 'café:', mode: 'write-once' });
});

test('a missing, endless or oversized file is refused', async () => {
  await expect(loadConfig('no-such.yaml')).rejects.toThrow('no-such.yaml: no such file');
  await expect(loadConfig('/dev/zero')).rejects.toThrow('not a regular file');
  expect(await complaint('#'.repeat(5_000_000))).toContain('the limit is 4194304');
});

test('createClient checks its options too', () => {
  expect(() => createClient({ server: 'a' })).toThrow('server: unknown key; did you mean "servers"?');
});

test('a key template parses back to its parts', () => {
  for (let seed = 0; seed < 500; seed++) {
    const random = seeded(seed);
    const names = random.times(random.below(4), () => random.pick(['id', 'Did', '"a b"']));
    const literals = random.times(
      names.length + 1,
      () => `:${random.text(['{', '}', 'a', 'é', '$', ' '], 4)}`,
    );
    const text = literals.map(
      (literal, at) => literal.replace(/[{}]/g, '$&$&') + (names[at] ? `{${names[at]}}` : ''),
    );
    expect(parseKeyTemplate(text.join('')), `seed ${seed}`).toEqual({ literals, names });
  }
});

test.each([
  [['user:{id}', 'user:{id}:posts'], ['user:{id}:posts is never used, since user:{id} comes first']],
  [['{a}:{b}', 'x', 'rate:{n}'], ['rate:{n} is never used, since {a}:{b} comes first']],
  [['user:{id}', 'user:{name}'], ['user:{name} is never used, since user:{id} comes first']],
  [['user:{id}:posts', 'user:{id}', 'user{rest}'], []],
])('of the lookups %j, those that no key can reach are noted', async (keys, starts) => {
  const { notes } = await load(
    JSON.stringify({
      postgres: { url: 'postgres://db/x' },
      lookups: keys.map((key) => ({ key, query: 'select 1' })),
    }),
  );
  expect(notes.map(({ message }) => message)).toEqual(starts.map((start) => expect.stringContaining(start)));
});
