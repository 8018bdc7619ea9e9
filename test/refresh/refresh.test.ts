import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, expect, test, vi } from 'vitest';
import { AmiParser, MAX_MESSAGE_BYTES } from '../../adapters/asterisk/ami-messages.js';
import { parseRefreshKey, refreshKeyStart } from '../../adapters/postgres/formats/refresh-keys.js';
import { MANAGERS } from '../../bridge/refresh.js';
import { silentLogger } from '../../src/common/log.js';
import { performance } from '../../src/common/timers.js';
import { redact } from '../../src/config/redact.js';
import { parseSwitchNode } from '../../src/config/switch-nodes.js';
import { loadConfig } from '../../src/index.js';
import { TURN_LAPSE_MS } from '../../src/refresh/queue.js';
import { Round } from '../../src/refresh/round.js';
import { targetsOf } from '../../src/refresh/targets.js';
import { writeConfig } from '../rig/daemon.js';
import { everySplit, seeded } from '../rig/random.js';
import { closing } from '../support/fixtures.js';
import { fakeKamailio } from '../support/switch-nodes.js';

const load = (entry: string, more = '') =>
  loadConfig(writeConfig(`postgres: { url: postgres://db/x }\nrefresh: [{ table: t, ${entry} }]\n${more}`));

describe('the config', () => {
  test.each([
    [
      'kamailio: sip1, command: mtree.reload routes',
      { node: { name: 'kamailio sip1:80/RPC' }, all: ['mtree.reload', 'routes'] },
    ],
    [
      'kamailio: "HTTPS://[::1]/x?k=1", command: [a, {id}]',
      {
        node: { name: 'kamailio [::1]:443/x', path: '/x?k=1', tls: true },
        command: ['a', '{id}'],
        all: undefined,
      },
    ],
    [
      'asterisk: "tls://me:p@ss@pbx", command: [SorceryMemoryCacheStaleObject, Cache: c, Object: {id}]',
      {
        node: { port: 5039, username: 'me', password: 'p@ss' },
        all: ['SorceryMemoryCacheStale', 'Cache: c'],
      },
    ],
    [
      'freeswitch: "ClueCon/a:b@fs", command: [reloadxml]',
      { node: { name: 'freeswitch fs:8021', password: 'ClueCon/a:b' } },
    ],
    [
      'freeswitch: "known:8021", command: [xml_flush_cache, id, "{u}"]',
      { node: { password: 'shared' }, all: ['xml_flush_cache'] },
    ],
  ])('%s', async (entry, target) => {
    const config = await load(entry, 'freeswitch: { eventSockets: [{ address: known, password: shared }] }');
    expect(targetsOf(config)).toMatchObject([target]);
    expect(JSON.stringify(redact(config))).not.toMatch(/p@ss|ss@|ClueCon|shared|k=1/);
  });

  test.each([
    ['command: [a]', 'exactly one of'],
    ['kamailio: a, freeswitch: a, command: [a]', 'exactly one of'],
    ['kamailio: "ftp://u:hunter2@a", command: [a]', 'the scheme must be http or https'],
    ['kamailio: "http://u:hunter2@a b", command: [a]', 'expected host:port'],
    ['kamailio: a, command: ["{id}"]', "the command's name"],
    ['kamailio: "hunter2/x@a", command: [a]', 'expected host:port'],
    ['kamailio: a, command: []', "the command's name"],
    ['kamailio: a, command: [a, "{id"]', 'unmatched'],
    ['kamailio: a, command: [a], all: [b]', 'only for a command that holds'],
    ['kamailio: a, command: [a, "{id}"], all: [b, "{id}"]', 'cannot hold a {column}'],
    ['asterisk: pbx, command: [a]', 'needs a login'],
    ['asterisk: "u:hunter2%0d%0aAction@pbx", command: [a]', 'one line'],
    ['asterisk: "u:hunter2@pbx", command: [a, "{name}: x"]', 'is a header'],
    ['freeswitch: fs, command: [a, "b\\n\\napi c"]', 'line break'],
  ])('%s is refused', async (entry, cause) => {
    const { message } = await load(entry).catch((error) => error);
    expect([message, message.includes('hunter2')]).toEqual([expect.stringContaining(cause), false]);
  });

  test("any login survives a node's address, and stays out of its name", () => {
    const { text } = seeded(1);
    for (let round = 0; round < 500; round++) {
      const [username, password] = [0, 1].map(() => `z${text([...'a:@/%?#é '], 6)}`);
      const address = `http://${encodeURIComponent(username)}:${encodeURIComponent(password)}@h:1/p`;
      expect(parseSwitchNode('kamailio', address)).toMatchObject({
        username,
        password,
        name: 'kamailio h:1/p',
      });
    }
  });
});

test.each([
  [
    'asterisk',
    'SorceryMemoryCacheExpireObject',
    ['a b', 'José', '${x}', 'a;b'],
    ['', ' a', 'a ', 'a\r\nAction: Logoff', 'a\nb', 'é'.repeat(401)],
  ],
  ['asterisk', 'Command', ['100'], ['a b', '"a"']],
  [
    'freeswitch',
    'xml_flush_cache',
    ['+49.1_0@a-b', 'José'],
    ['', 'a b', "a'b", 'a\n\napi x', '${x}', 'a\\s', '^^:a', '-a', 'a;b', '`a`'],
  ],
])('which texts %s can take in %s', (kind, name, safe, unsafe) => {
  expect([...safe, ...unsafe].filter((text) => MANAGERS[kind].canCarry(text, [name]))).toEqual(safe);
});

test("Asterisk's messages read the same however they are split, and have a limit", () => {
  const { times, text, below } = seeded(2);
  for (let round = 0; round < 30; round++) {
    const messages = times(3, () =>
      times(1 + below(3), (at) => [`name${at}`, text([...'a:é\n '], 6).trim()]),
    );
    const wire = messages.map(
      (headers) => `${headers.map((header) => header.join(': ')).join('\r\n')}\r\n\r\n`,
    );
    for (const chunks of everySplit(Buffer.from(`Asterisk Call Manager/9.0.0\r\n${wire.join('')}`))) {
      const parser = new AmiParser();
      expect(chunks.flatMap((chunk) => parser.push(chunk)).map((message) => [...message])).toEqual(messages);
    }
  }
  expect(() => new AmiParser().push(Buffer.alloc(MAX_MESSAGE_BYTES + 1, 'x'))).toThrow('longer than');
});

test.each([
  ['A module reload request is already in progress; please be patient', 'later'],
  ["The previous reload command didn't finish yet", 'later'],
  ['Asterisk cannot reload a module yet; request queued', 'later'],
  ["The module 'app_queue.so' reported a reload failure", 'refused'],
  [
    "The module 'app_queue.so' was not properly initialized. Before reloading the module, you must",
    'refused',
  ],
  ["Object 'try again' was not expired from cache 'c' as it was not found", 'done'],
])("Asterisk's console output %j counts as %s", async (output, outcome) => {
  const reply = `Response: Success\r\nMessage: Command output follows\r\nOutput: ${output}\r\n\r\n`;
  const pbx = createServer((socket) =>
    socket.on('data', (request) =>
      socket.write(request.includes('Login') ? 'Response: Success\r\n\r\n' : reply),
    ),
  );
  await once(closing(pbx).listen(0, '127.0.0.1'), 'listening');
  const address = `u:p@127.0.0.1:${pbx.address().port}`;
  expect(await outcomeOn('asterisk', address, ['Command', 'Command: any'])).toBe(outcome);
});

async function outcomeOn(kind, address, command) {
  const connection = new AbortController();
  const session = await MANAGERS[kind].open(parseSwitchNode(kind, address), connection.signal);
  return (await session.run(command).finally(() => connection.abort())).outcome;
}

test.each([
  ['Ongoing reload', 'later'],
  ['Command Executed Too Fast', 'later'],
  ['Failed to shift records - check log messages', 'later'],
  ['Too short reload interval - try later', 'later'],
  ['Not ready for reload', 'later'],
  ['Reload Failed', 'refused'],
  ['Failed to reload records - check log messages', 'refused'],
  ['Too many parameters', 'refused'],
])("Kamailio's error %j counts as %s", async (message, outcome) => {
  const node = await fakeKamailio();
  node.answer = async () => ({ error: { code: 500, message } });
  expect(await outcomeOn('kamailio', node.url, ['any'])).toBe(outcome);
});

test.each([
  ['reloadxml', '+OK [Success]', 'done'],
  ['reloadxml', '+OK [[error near line 3]: unexpected closing tag </busy>]', 'refused'],
  ['reloadxml', '+OK [Cannot Open log directory or XML Root!]', 'refused'],
  ['sofia profile a rescan', 'Reload XML [Success]\n+OK scan complete', 'done'],
  ['sofia profile a rescan', 'Reload XML [[error near line 3]: missing >]\n+OK scan complete', 'refused'],
  ['lua mine.lua', '+OK [3 rows]', 'done'],
])("FreeSWITCH's answer to %s of %j counts as %s", async (line, output, outcome) => {
  const pbx = createServer((socket) => {
    socket.write('Content-Type: auth/request\n\n');
    socket.on('data', (request) =>
      socket.write(
        String(request).startsWith('auth')
          ? 'Content-Type: command/reply\nReply-Text: +OK accepted\n\n'
          : `Content-Type: api/response\nContent-Length: ${output.length + 1}\n\n${output}\n`,
      ),
    );
  });
  await once(closing(pbx).listen(0, '127.0.0.1'), 'listening');
  expect(await outcomeOn('freeswitch', `p@127.0.0.1:${pbx.address().port}`, line.split(' '))).toBe(outcome);
});

test('a queued object that is cut short at any byte stands for everything', () => {
  const { times, text } = seeded(3);
  const start = refreshKeyStart('0123456789ab');
  for (let round = 0; round < 50; round++) {
    const object = JSON.stringify(times(2, () => text([...'a"\\,]é\n'], 5)));
    const key = Buffer.from(start + object);
    expect(parseRefreshKey(key)).toEqual({ source: '0123456789ab', object });
    for (let end = start.length; end < key.length; end++)
      expect(parseRefreshKey(key.subarray(0, end)).object).toBe('[]');
  }
});

test.each([
  [0, 1],
  [TURN_LAPSE_MS, 0],
])('a daemon that was frozen for %i ms after taking its turn sends %i commands', async (frozenMs, count) => {
  const targets = targetsOf(await load('kamailio: a, command: [reload]'));
  const run = vi.fn(async () => ({ outcome: 'done' }));
  const turn = { read: async () => [{ target: targets[0].id, texts: [] }], record: vi.fn(), end() {} };
  const options = { targets, log: silentLogger, manager: { open: async () => ({ run }) } };
  await new Round(turn, performance.now() - frozenMs, { ...options, failingNodes: new Set() }).run();
  expect([run.mock.calls.length, turn.record.mock.calls[0][0].length]).toEqual([count, count]);
});
