import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { HONOURED, REFUSED, WITHOUT_EFFECT } from '../../src/client/importers/behaviors.js';
import { ConfigError, createClient, loadConfig } from '../../src/index.js';
import { tempFolder } from '../rig/process.js';
import { seeded } from '../rig/random.js';
import { readText } from '../support/docs.js';

/** Writes the files into a new folder, and loads the first. */
function load(files, env = {}) {
  const folder = tempFolder();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return loadConfig(join(folder, Object.keys(files)[0]), { env });
}

const complaint = (files) =>
  load(files).then(
    () => 'accepted',
    (error) => error.message.replace(/\/\S*\//g, ''),
  );

const SAMPLES = {
  'libmemcached.cnf': [
    {
      servers: ['cache-1.example:11212/?2', 'cache-2.example', '/run/memcached.sock'],
      namespace: 'café:',
      hash: 'md5',
      distribution: 'consistent',
      weightedRing: false,
      timeoutMs: 400,
      connectTimeoutMs: 250,
    },
    [8],
  ],
  'memcached.conf': [
    {
      servers: ['cache-1.example:11212', 'cache-2.example'],
      namespace: 'café;',
      defaultTtl: 300,
      hash: 'default',
    },
    [4],
  ],
  'postgresql.conf': [
    {
      servers: ['cache-1.example:11212/?2', 'cache-2.example'],
      distribution: 'ketama-weighted',
      hash: 'md5',
      protocol: 'binary',
      username: 'ann',
      password: "café's #1",
    },
    [6],
  ],
  'kamailio.cfg': [
    { servers: ['cache-1.example:11212'], defaultTtl: 600, mode: 'write-once', flags: 1, timeoutMs: 1000 },
    [18],
  ],
  'memcache.conf.xml': [
    { servers: ['cache-1.example:11212', 'cache-2.example'], distribution: 'modula' },
    [],
  ],
};

const KEYWORDS =
  /--[A-Z-]+|MD5|consistent|general|ttl|keyprefix|server\b|pgmemcache\.\w+|KETAMA_WEIGHTED|modparam|"(memcached|servers|expire)"|configuration|param\b|name=|memcache-servers/g;
const SAVED = {
  clean: (text) => text,
  'with a BOM': (text) => `\ufeff${text}`,
  'with CRLF': (text) => text.replaceAll('\n', '\r\n'),
  'as UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'as Latin-1': (text) => Buffer.from(text, 'latin1'),
  'with odd spacing': (text) => text.replace(/^(.+)$/gm, ' \t$1 \t').replace(/(?<=\w)=(?!>)/g, ' = '),
  'in other letter case': (text) =>
    text.replace(KEYWORDS, (word) => (word === word.toUpperCase() ? word.toLowerCase() : word.toUpperCase())),
};

describe.each(Object.entries(SAMPLES))('%s', (name, [cache, noteLines]) => {
  const text = readText(`test/fixtures/import/${name}`);

  test.each(Object.keys(SAVED))('is recognised by its content, saved %s', async (how) => {
    const config = await load({ anonymous: SAVED[how](text) });
    expect(config.cache).toMatchObject(cache);
    expect(config.notes.map(({ line }) => line)).toEqual(noteLines);
  });

  test('damaged, or cut at any byte, it loads or gives a ConfigError', async () => {
    const random = seeded(1);
    const parts = [
      '\n',
      '"',
      "'",
      '#',
      ';--',
      '/*',
      '<',
      '[',
      '=',
      '\\',
      '#!',
      '\n#!endif\n',
      ',',
      '(',
      '--',
      '__proto__',
    ];
    const file = join(tempFolder(), name);
    for (let at = 0; at < text.length; at++) {
      for (const damaged of [
        text.slice(0, at),
        text.slice(0, at) + random.pick(parts) + text.slice(at + random.below(3)),
      ]) {
        writeFileSync(file, damaged);
        await loadConfig(file, { env: {} }).catch((error) =>
          expect(error, damaged).toBeInstanceOf(ConfigError),
        );
      }
    }
  });
});

test('cache.import is relative to the file, and keys beside it override it', async () => {
  const { cache } = await load({
    'a.yaml': 'cache:\n  import: etc/memcached.conf\n  defaultTtl: 5',
    'etc/memcached.conf': '[general]\nttl=9\nserver=one',
  });
  expect(cache).toMatchObject({ servers: ['one'], defaultTtl: 5 });
});

test('an option string, and LIBMEMCACHED where no servers are named', async () => {
  expect(createClient('--SERVER=one:1 --NAMESPACE=x').servers()).toEqual(['one:1']);
  const env = { LIBMEMCACHED: '--SERVER=two --SORT-HOSTS' };
  expect((await load({ 'a.yaml': '' }, env)).cache).toMatchObject({ servers: ['two'], sortHosts: true });
  expect((await load({ 'a.yaml': 'cache: {servers: one}' }, env)).cache).toMatchObject({
    servers: ['one'],
    sortHosts: false,
  });
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  createClient('--SERVER=one --NOREPLY');
  expect(warn.mock.calls).toEqual([
    [expect.stringContaining('--NOREPLY: has no effect here'), 'McdbridgeWarning'],
  ]);
});

test.each([
  [
    {
      a: '--SERVER=zero\nRESET\n--CONFIGURE-FILE="c" INCLUDE "b"\n--SERVER=two END --SERVER=never',
      b: '--SERVER=one',
      c: '--SERVER=three',
    },
  ],
  [
    {
      a: '[base](!)\nserver=one\n[general](base)\n#include <d/*.conf>\n#tryinclude none\n[general](+)\nserver=thr\nserver+=ee',
      'd/b.conf': 'server=two',
    },
  ],
  [
    {
      'postgresql.conf': "include_if_exists 'none'\ninclude_dir 'd'",
      'd/1.conf': "pgmemcache.default_servers='x'",
      'postgresql.auto.conf': "pgmemcache.default_servers='one,two,three'",
    },
  ],
  [
    {
      'auto/m.xml':
        '<configuration name="memcache.conf"><param name="memcache-servers" value="$${first},three"/></configuration>',
      'vars.xml': '<X-PRE-PROCESS cmd="set" data="a=one"/><X-PRE-PROCESS cmd="set" data="first=$${a},two"/>',
    },
  ],
  [
    {
      'etc/postgresql.conf': "data_directory = '../data'\npgmemcache.default_servers='x'",
      'data/postgresql.auto.conf': "pgmemcache.default_servers='one,two,three'",
    },
  ],
])('includes and variables %#', async (files) => {
  expect((await load(files)).cache.servers).toEqual(['one', 'two', 'three']);
});

test("Kamailio's includes and defines, and its real default expiry", async () => {
  const files = {
    'kamailio.cfg': 'import_file "none.cfg"\n#!defenvs CACHE\ninclude_file "d/cache.cfg"',
    'd/cache.cfg':
      '#!trydef CACHE "no"\n#!ifndef CACHE\n#!define CACHE "nor"\n#!endif\nmodparam("memcached", "servers", CACHE)',
  };
  expect((await load(files, { CACHE: 'one:1' })).cache).toMatchObject({ servers: ['one:1'], defaultTtl: 0 });
});

test.each([
  'loadmodule "modules/memcached.so"\n#!ifdef MOD_memcached\n#!define MC "one:1"\n#!else\n#!define MC "no"\n#!endif',
  '#!substdef "!HOST!one!g"\n#!substdefs "!MC!HOST:1!g"',
  '/*\n<?xml version="1.0"?>\n*/\n#!define MC "one:1"',
])('Kamailio reads %j as one:1', async (text) => {
  expect((await load({ a: `${text}\nmodparam("memcached", "servers", MC)` })).cache.servers).toEqual([
    'one:1',
  ]);
});

test('what an import cannot know is noted', async () => {
  const files = {
    'postgresql.conf': "data_directory = 'locked'\npgmemcache.default_behavior = 'SORT_HOSTS:1'",
  };
  expect((await load(files)).notes.map(({ message }) => message)).toEqual([
    expect.stringContaining('ALTER SYSTEM'),
    expect.stringContaining('names no servers'),
  ]);
  expect((await load(files, { LIBMEMCACHED: '--SERVER=two' })).cache).toMatchObject({
    servers: ['two'],
    sortHosts: true,
  });
});

test('repeating an imported setting changes nothing', async () => {
  const b = '--SERVER=a/?3 --SERVER=b --DISTRIBUTION=consistent --HASH=CRC';
  const cache = async (more) => (await load({ 'a.yaml': `cache: {import: b, ${more}}`, b })).cache;
  expect(await cache('hash: CRC, distribution: consistent')).toEqual(await cache(''));
});

const bomb = Object.fromEntries(
  Array.from({ length: 12 }, (_, at) => [`f${at}`, at < 11 ? `INCLUDE "f${at + 1}"\n`.repeat(9) : '']),
);

test.each([
  [{ a: 'INCLUDE "b"', b: '\nINCLUDE "a"' }, 'b:2: the includes form a cycle: a -> b -> a'],
  [{ a: '[general]\n#include a' }, 'a:2: the includes form a cycle'],
  [{ a: "include 'a'" }, 'a:1: the includes form a cycle'],
  [{ a: 'include_file "a"' }, 'a:1: the includes form a cycle'],
  [bomb, 'more than 500 files'],
  [{ a: 'INCLUDE "b"', b: '#'.repeat(5_000_000) }, 'a:1: cannot include b: 5000000 bytes'],
  [{ a: '--SERVER=a --NUMBER-OF-REPLICAS=2' }, 'a:1: --NUMBER-OF-REPLICAS: refused'],
  [{ a: '--DISTRIBUTION=random' }, 'a:1: --DISTRIBUTION: refused'],
  [{ a: '\n--SORT-HOST' }, 'a:2: --SORT-HOST: unknown behavior; did you mean "SORT_HOSTS"?'],
  [{ a: '--SERVER=a:port' }, 'a:1: --SERVER: expected host:port'],
  [{ a: "pgmemcache.default_behavior='AUTO_EJECT_HOSTS:1'" }, 'AUTO_EJECT_HOSTS: refused'],
  [{ a: "pgmemcache.sasl_authentication_password='hunter2" }, "a:1: expected name = 'value'"],
  [{ a: 'pgmemcache.sasl_authentication_username = "ann"' }, "a:1: expected name = 'value'"],
  [{ a: 'pgmemcache.sasl_authentication_username =' }, "a:1: expected name = 'value'"],
  [{ a: 'max_connections = 100' }, 'a: it has no pgmemcache.* settings'],
  [{ a: '[general]\n#exec make-config' }, 'a:2: #exec: refused'],
  [{ a: '[general]\n;-- open\nserver=a' }, 'a:2: this ;-- comment is never closed'],
  [{ a: 'modparam("memcached", "servers", CACHE)' }, 'a:1: servers: CACHE is not defined'],
  [{ a: '#!define A A\nmodparam("memcached", "expire", A)' }, 'refers to itself'],
  [
    { a: '#!ifexp A == 1\nmodparam("memcached", "expire", 1)\n#!endif' },
    'a:2: expire: it depends on #!ifexp',
  ],
  [
    { a: '#!ifexp A == 1\n#!define T 1\n#!else\n#!define T 2\n#!endif\nmodparam("memcached", "expire", T)' },
    'a:6: expire: it depends on',
  ],
  [{ a: '#!ifdef KAMAILIO_5\nmodparam("memcached", "expire", 1)\n#!endif' }, "on Kamailio's version"],
  [{ 'memcached.conf': '# Run as a daemon\n-d\n-m 64' }, "the memcached server's own options"],
  [{ 'a.yaml': 'cache: {import: b}', b: '[general]\nkeyprefix=a b' }, 'b: cache.namespace: must not hold'],
  [{ a: '<configuration name="memcache.conf">\n<settings>\n</configuration>' }, 'a:3: not valid XML'],
  [{ 'a.yaml': 'cache: {import: b}', b: 'hello' }, 'b: not a file of libmemcached'],
  [
    {
      'a.yaml': 'cache: {import: b}\nlisten: {gateway: 11212}',
      b: 'modparam("memcached", "servers", "localhost:11212")',
    },
    'would ask itself',
  ],
])('refusal %#', async (files, message) => {
  expect(await complaint(files)).toContain(message);
});

test('the table in the docs lists each behavior under what becomes of it', () => {
  const rows = [
    ...readText('docs/importing.md').matchAll(/^\| (.*`[A-Z_]{4,}`.*?) \| (Honoured|No effect|Refused)\b/gm),
  ];
  const listed = (fate) =>
    rows
      .filter((row) => row[2] === fate)
      .flatMap((row) => row[1].match(/[A-Z_]{4,}/g))
      .sort();
  expect(['Honoured', 'No effect', 'Refused'].map(listed)).toEqual(
    [HONOURED, WITHOUT_EFFECT, REFUSED].map((table) => Object.keys(table).sort()),
  );
});

test('a secret can come from a file', async () => {
  const config = await load({
    'a.yaml': 'postgres:\n  url: postgres://u:${file:secrets/db}@h/d',
    'secrets/db': 'hunter2\r\n',
  });
  expect(config.postgres.url).toBe('postgres://u:hunter2@h/d');
  expect(await complaint({ 'a.yaml': 'cache:\n  password: ${file:none}' })).toBe(
    'a.yaml:2: cache.password: none: no such file',
  );
});
