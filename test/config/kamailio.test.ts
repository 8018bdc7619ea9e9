import { join } from 'node:path';
import { expect, test } from 'vitest';
import { matchesModule } from '../../src/client/importers/kamailio-pattern.js';
import { loadConfig } from '../../src/index.js';
import { writeConfig } from '../rig/daemon.js';
import { tempFolder } from '../rig/process.js';
import { seeded } from '../rig/random.js';
import { INCLUDED, MATCHING, NOT_MATCHING, SCRIPTS, servers } from '../support/kamailio-cases.js';

function load(script, env = {}, start = 'loadmodule "memcached.so"\n') {
  const folder = tempFolder();
  writeConfig(INCLUDED, join(folder, 'cache-site.cfg'));
  return loadConfig(writeConfig(start + script, join(folder, 'kamailio.cfg')), { env });
}

test.each([
  ...SCRIPTS,
  `#!defenvs CACHE\n${servers('"$defv(CACHE)"', 'modparamx')}`,
  `#!defenv CACHE\n#!substdef "!WHERE!$defs(CACHE)!g"\n${servers('WHERE')}`,
])('%j takes its server from the given environment, or names what is not set', async (script) => {
  const { cache, notes } = await load(script, { HOST: 'one', PORT: '1', CACHE: 'one:1' });
  expect([cache.servers, notes]).toEqual([['one:1'], []]);
  if (!script.includes('trydefenv'))
    await expect(load(script)).rejects.toThrow(
      /cfg:\d: servers: environment variable (CACHE|HOST) is not set/,
    );
});

test.each([
  ['#!subst "/F/$env(PATH)/"\ninclude_file "F"', ':3: include_file: environment variable PATH is not set'],
  ['#!subst "/F/$env(SITE)/"\nimport_file "F"', ':3: import_file: not read: environment variable SITE'],
  ['#!defenv TTL\nmodparam("memcached", "expire", TTL)', 'expire: environment variable TTL is not set'],
  [servers('"a"', 'modparamx', '$env(M)'), 'environment variable M is not set'],
  [servers('"$def(X)"', 'modparamx'), 'X is not defined'],
  [servers('"$(env(X){s.tolower})"', 'modparamx'), 'only Kamailio can evaluate'],
  [servers('"$env(X)"'), 'use modparamx'],
  [servers('"a"', 'modparam', '*cached'), 'nothing to repeat'],
  [servers('"a"', 'modparam', '('.repeat(99)), 'more than 32 deep'],
  ['#!ifdef A\n'.repeat(300), 'more than 256 deep'],
])('refusal %#', (script, message) => expect(load(script)).rejects.toThrow(message));

test.each([
  ['0600', 384],
  ['0x258', 600],
  ['101b', 5],
  ['yes', 1],
  ['off', 0],
])('the number %s is %i, as in Kamailio', async (written, number) => {
  expect((await load(`modparam("memcached", "expire", ${written})`)).cache.defaultTtl).toBe(number);
});

test('an unset variable is noted only where it may matter', async () => {
  const notes = async (script) => (await load(script)).notes.map(({ message }) => message);
  expect(await notes(`#!defenv DB\n${servers('"one"')}`)).toEqual([]);
  expect(await notes(`#!trydefenvs C\n#!ifdef C\n${servers('C')}\n#!endif`)).toEqual([
    'its server is localhost:11211, but it reads environment variables that are not set: C',
  ]);
  expect(await notes(`#!subst "/V/$version(num)/"\ninclude_file "V"\n${servers('"one"')}`)).toEqual([
    expect.stringContaining('not read'),
  ]);
});

test.each([...MATCHING, ...NOT_MATCHING])('modparam("%s")', async (pattern) => {
  expect((await load(servers('"one"', 'modparam', pattern))).cache.servers).toEqual([
    MATCHING.includes(pattern) ? 'one' : 'localhost:11211',
  ]);
});

test('a pattern does not reach a module that is loaded after it', async () => {
  const script = 'modparam(".*", "expire", 5)\nloadmodule "memcached.so"';
  expect((await load(script, {}, '')).cache.defaultTtl).toBe(0);
});

test('random patterns match as RegExp does, and one that would stall it is quick', () => {
  const outcomes = new Set();
  for (let seed = 0; seed < 500; seed++) {
    const random = seeded(seed);
    const atom = (depth) =>
      depth < 1 && random.below(3) === 0
        ? `(${branch(1)}|${branch(1)})`
        : random.pick(['m', 'E', '.', '.', '[a-h]', '[^m]']);
    const branch = (depth) =>
      random
        .times(1 + random.below(3), () => atom(depth) + random.pick(['', '*', '+', '?', '{2,4}']))
        .join('');
    const pattern = branch(0);
    const expected = new RegExp(`^(${pattern})$`, 'i').test('memcached');
    expect(matchesModule(pattern, 'memcached'), pattern).toBe(expected);
    outcomes.add(expected);
  }
  expect(outcomes.size).toBe(2);
  expect(matchesModule(`${'(.*|.?)'.repeat(200)}x`, 'memcached')).toBe(false);
});

test.each([
  ['/:1+$/:2/', 'regular expression'],
  ['/x|HO[S]Ty?/b/i', 'regular expression'],
  ['/[0-9]{12}/b/', 'regular expression'],
  ['/host/\\\\0.example/', 'back reference'],
])('a setting that #!subst "%s" may change is taken as written, with a note', async (subst, part) => {
  const { cache, notes } = await load(`#!subst "${subst}"\n${servers('"host:111"')}`);
  expect(cache.servers).toEqual(['host:111']);
  expect(notes).toMatchObject([{ key: 'servers', message: expect.stringContaining(`whose ${part} is not`) }]);
});
