import { join } from 'node:path';
import { expect, test } from 'vitest';
import { describeProblem } from '../../src/common/config-error.js';
import { withoutJsonComments } from '../../src/config/slips.js';
import { loadConfig } from '../../src/index.js';
import { writeConfig } from '../rig/daemon.js';
import { tempFolder } from '../rig/process.js';
import { seeded } from '../rig/random.js';

const load = (text, name = 'a.yaml') => loadConfig(writeConfig(text, join(tempFolder(), name)), { env: {} });
const lines = (count, line) => Array.from({ length: count }, (_, at) => line(at)).join('\n');

test.each([
  ['brackets', '['.repeat(2_000_000)],
  ['JSON', '{"a":'.repeat(5000)],
  ['block lists', '- '.repeat(5000)],
  ['explicit keys', '? '.repeat(5000)],
  ['block mappings', lines(17, (at) => `${' '.repeat(at)}a:`)],
  ['aliases', `a0: &a0 []\n${lines(30, (at) => `a${at + 1}: &a${at + 1} [*a${at}]`)}`],
])('deep %s are refused', (_, text) => expect(load(text)).rejects.toThrow('nested more than 16 deep'));

test('nesting at the limit is read', () =>
  expect(load(lines(16, (at) => `${' '.repeat(at)}a:`))).rejects.toThrow('a: unknown key'));

test('aliases that multiply are refused', async () => {
  const text = `a0: &a0 []\n${lines(9, (at) => `a${at + 1}: &a${at + 1} [${`*a${at},`.repeat(20)}]`)}`;
  await expect(load(text)).rejects.toThrow('more than 500000 values');
});

test('a file of too many tokens is refused', () =>
  expect(load('\n'.repeat(500_001))).rejects.toThrow('more than 500000 keys, values, marks and lines'));

test.each([
  ['a.yaml', `a: "${'${file:${A:-'.repeat(20_000)}"`],
  ['kamailio.cfg', '"\\'.repeat(60_000)],
  ['a.xml', '<?xml '.repeat(40_000)],
  ['postgresql.conf', `pgmemcache.a${' '.repeat(60_000)}'`],
  ['postgresql.conf', `pgmemcache.${'a'.repeat(60_000)}'`],
  ['memcached.conf', `[general]\n${lines(40_000, (at) => `k${at}+=1`)}`],
  ['memcached.conf', lines(40_000, (at) => `[s${at}]\n[s${at}](+)`)],
])('%# a long %s does not take quadratic time', async (name, text) => {
  const before = process.cpuUsage();
  await load(text, name).catch(String);
  expect(process.cpuUsage(before).user / 1000).toBeLessThan(3000);
});

test("an include in FreeSWITCH's file gets a note", async () => {
  const text = `<configuration name="memcache.conf"><param name="memcache-servers" value="a"/>
    <X-PRE-PROCESS cmd="include" data="local.xml"/></configuration>`;
  expect((await load(text, 'a.xml')).notes).toMatchObject([{ line: 2, key: 'local.xml' }]);
});

test('aliases and merges are read', async () => {
  const text = 'cache:\n  timeoutMs: &t 5\n  <<: [{timeoutMs: 6, retryMs: *t}, {retryMs: 7, flags: 2}]';
  expect((await load(text)).cache).toMatchObject({ timeoutMs: 5, retryMs: 5, flags: 2 });
});

test.each([
  ['unknown keys', lines(2000, (at) => `k${at}: 1`)],
  ['unknown options', `cache:\n${lines(2000, (at) => `  k${at}: 1`)}`],
  ['repeated keys', lines(2001, () => 'k: 1')],
  ['bad elements', `allow:\n${lines(2000, () => '- 1')}`],
  ['unset variables', `allow:\n${lines(2000, (at) => `- \${V${at}}`)}`],
])('of many %s, ten are reported and the rest counted', async (_, text) => {
  const { problems } = await load(text).catch((error) => error);
  expect(problems.slice(9)).toMatchObject([
    { line: expect.any(Number) },
    { message: 'and 1990 more problems' },
  ]);
});

test("so are an imported file's unknown keys", async () => {
  const { notes } = await load(`[general]\nserver=a\n${lines(2000, (at) => `k${at}=1`)}`, 'memcached.conf');
  expect(notes.slice(10)).toEqual([{ message: 'and 1990 more notes' }]);
});

test.each([
  '// ours\n{"cache": { // it\'s "here"\n"namespace": "a//b/*c*/", /* x: 1,\n y */ "flags": 5// five\n,}}\n// end',
  '```json\n{"cache": {"namespace": "a//b/*c*/", "flags": /**/ 5 /* ${UNSET} */}}\n```\n',
  '\n```yaml\ncache:\n  namespace: a//b/*c*/\n  flags: 5\n```',
  '{cache: {namespace: a//b/*c*/, flags: 5}}',
])('%j is read', async (text) => {
  expect((await load(text)).cache).toMatchObject({ namespace: 'a//b/*c*/', flags: 5 });
});

test('SQL keeps its comments', async () => {
  const { lookups } = await load('{postgres: {url: /db}, lookups: [{key: k, query: select /* a */ 1}]}');
  expect(lookups[0].query).toBe('select /* a */ 1');
});

test.each([
  ['// ours\ncache:\n  flags: 1', ':1: not valid YAML: comments in YAML start with #'],
  ['cache:\n  // note: this\n  flags: 1', ':2: comments in YAML start with #'],
  ['cache:\n  username: a\n  password: b // old', ':3: comments in YAML start with #'],
  ['cache:\n  servers: a /* main */', ':2: comments in YAML start with #'],
  ['cache:\n  namespace: “a”', ':2: these quotes are curly'],
  ['Here it is\n```yaml\ncache: {}\n```', 'not valid YAML: expected "key: value"'],
  ['```yaml\ncache: {}', 'Markdown fence'],
  ['cache:\n  flags = 1\n  mode: overwrite', ':2: not valid YAML: write "key: value"'],
  ['cache:\n  flags:1\n  mode: overwrite', ':2: not valid YAML: put a space after the colon'],
  ['/* a\n b */ {\n"cahce": {}}', ':3: cahce: unknown key'],
  ['cache:\n  username: a\n  password: !secret db', ':3: YAML reads a word that starts with ! as a tag'],
  ['cache:\n  namespace: !a', ':2: YAML reads a word that starts with ! as a tag'],
  ['{"cache": {"flags" 1}}', 'Missing , or : between'],
])('%j names its cause', async (text, message) => {
  // What loaded in the first release goes on loading, with a note.
  const said = await load(text).then(({ notes }) => notes.map(describeProblem).join(), String);
  expect(said).toContain(message);
});

test('comments between any tokens of JSON change nothing, and a cut file keeps its lines', () => {
  for (let seed = 0; seed < 50; seed++) {
    const random = seeded(seed);
    const string = () =>
      JSON.stringify(random.times(3, () => random.pick(['//', '/*', '*/', '"', '\\', ' #'])).join(''));
    const tokens = ['{', string(), ':', '[', '-1.5', ',', 'true', ',', string(), ']', '}'];
    const text = tokens.map((token) => random.pick(['', ' ', '// "a\n', "/* '\n// */"]) + token).join('');
    expect(JSON.parse(withoutJsonComments(text))).toEqual(JSON.parse(tokens.join('')));
    for (let cut = 0; cut < text.length; cut++)
      expect(withoutJsonComments(text.slice(0, cut)).split('\n').length).toBe(
        text.slice(0, cut).split('\n').length,
      );
  }
});
