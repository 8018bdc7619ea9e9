import { describe, expect, test } from 'vitest';
import { protocols } from '../../src/client/protocol/index.js';
import { LEASE_FLAGS } from '../../src/client/protocol/markers.js';
import { INCOMPLETE, Refusal, TAGS } from '../../src/client/protocol/protocol.js';
import { ReadBuffer } from '../../src/common/read-buffer.js';
import { MemcachedError } from '../../src/index.js';
import { everySplit, seeded } from '../rig/random.js';

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const TOO_LARGE = 'SERVER_ERROR object too large for cache\r\n';
const STATS = 'STAT pid 7\r\nSTAT libevent 2.1 stable\r\nEND\r\n';

const bigEndian = (number, size) => Buffer.from(number.toString(16).padStart(2 * size, '0'), 'hex');

function packet(opcode, status, { extras = '', key = '', value = '', cas = 0n, tag = 0 } = {}) {
  const body = join(extras, key, value);
  return join(
    [0x81, opcode, 0, key.length, extras.length, 0, 0, status],
    bigEndian(body.length, 4),
    bigEndian(tag, 4),
    bigEndian(cas, 8),
    body,
  );
}

/** How each protocol's server spells each kind of reply. */
const spellings = {
  meta: {
    hit: ({ value, flags, cas }) => join(`VA ${value.length} f${flags} c${cas}\r\n`, value, '\r\n'),
    miss: () => 'EN\r\n',
    missAndHit: (item) => join(spellings.text.hit(item), 'MN\r\n'),
    stored: () => 'HD\r\n',
    exists: () => 'EX\r\n',
    number: (number) => `VA ${String(number).length}\r\n${number}\r\n`,
    tooLarge: () => TOO_LARGE,
    stats: () => STATS,
  },
  text: {
    hit: ({ value, flags, cas }) => join(`VALUE k ${flags} ${value.length} ${cas}\r\n`, value, '\r\nEND\r\n'),
    miss: () => 'END\r\n',
    missAndHit: (item) => spellings.text.hit(item),
    stored: () => 'STORED\r\n',
    exists: () => 'EXISTS\r\n',
    number: (number) => `${number}\r\n`,
    tooLarge: () => TOO_LARGE,
    stats: () => STATS,
  },
  binary: {
    hit: ({ value, flags, cas }, tag = 0) => packet(0, 0, { extras: bigEndian(flags, 4), value, cas, tag }),
    miss: () => packet(0, 1, { value: 'Not found' }),
    missAndHit: (item) => join(spellings.binary.miss(), spellings.binary.hit(item, TAGS)),
    stored: () => packet(3, 0),
    exists: () => packet(3, 2),
    number: (number) => packet(5, 0, { value: bigEndian(number, 8) }),
    tooLarge: () => packet(3, 3, { value: 'object too large for cache' }),
    stats: () =>
      join(
        packet(16, 0, { key: 'pid', value: '7' }),
        packet(16, 0, { key: 'libevent', value: '2.1 stable' }),
        packet(16, 0),
      ),
  },
};

function randomExchange(random, spell) {
  const key = 'k';
  const text = random.text(['a', 'é', '📞', '\r\n', 'END\r\n', 'VA 1\r\n', ' '], 6);
  const item = {
    value: random.bytes(20),
    flags: random.below(2 ** 30),
    cas: BigInt(random.below(2 ** 30)) ** 2n,
  };
  const store = { verb: 'store', mode: 'set', key, value: 'v', cas: 1n };
  const [command, bytes, reply] = random.pick([
    [{ verb: 'get', key }, spell.hit({ ...item, value: Buffer.from(text) }), text],
    [{ verb: 'read', key }, spell.hit(item), item],
    [{ verb: 'get', key }, spell.miss(), undefined],
    [
      { verb: 'getMany', keys: ['none', key] },
      spell.missAndHit(item),
      [undefined, item.value.toString('latin1')],
    ],
    [store, spell.stored(), 'stored'],
    [store, spell.exists(), 'exists'],
    [store, spell.tooLarge(), new Refusal('E2BIG', 'object too large for cache')],
    [{ verb: 'incr', key }, spell.number(item.cas), item.cas],
    [{ verb: 'stats' }, spell.stats(), { pid: '7', libevent: '2.1 stable' }],
  ]);
  return { command, bytes, reply };
}

/** Feeds chunks as a socket does, through a buffer so small that it has to grow and move. */
function decodeAll(protocol, commands, chunks, replies = []) {
  const input = new ReadBuffer();
  for (let chunk of chunks) {
    while (chunk.length > 0) {
      const size = chunk.copy(input.room(16));
      input.end += size;
      chunk = chunk.subarray(size);
      while (input.length > 0 && replies.length < commands.length) {
        const reply = protocol.decode(commands[replies.length], input, commands[replies.length].tag);
        if (reply === INCOMPLETE) break;
        replies.push(reply);
      }
    }
  }
  return replies;
}

test('a get of many texts takes each value as it arrives, wherever the stream is cut', () => {
  for (let seed = 0; seed < 40; seed++) {
    const random = seeded(seed);
    const keys = random.times(6, () => random.pick(['a', 'b', 'ab', 'leased', 'none']));
    const text = () => random.text(['a', 'é', '📞', '\r\n', 'END\r\n', 'VALUE a 0 1\r\n'], 4);
    const values = { a: text(), b: text(), ab: text() };
    const hit = (key, flags, value) => `VALUE ${key} ${flags} ${Buffer.byteLength(value)}\r\n${value}\r\n`;
    const reply = (key) =>
      key === 'none' ? '' : key === 'leased' ? hit(key, LEASE_FLAGS, '') : hit(key, 7, values[key]);
    const expected = keys.map((key) => values[key]);
    const command = () => ({ verb: 'getMany', keys, texts: [] });
    const hits = join(...keys.map(reply));
    for (const chunks of everySplit(join(hits, 'END\r\nMN\r\nEND\r\nMN\r\n')))
      expect(decodeAll(protocols.meta, [command(), command()], chunks), `seed ${seed}`).toEqual([
        expected,
        keys.map(() => undefined),
      ]);
    const input = new ReadBuffer();
    input.append(hits);
    expect([protocols.meta.decode(command(), input), input.length]).toEqual([INCOMPLETE, 0]);
  }
});

const DOWN = 'SERVER_ERROR backend failure\r\n';
const classicHit = (key) => `VALUE ${key} 0 ${key.length}\r\n${key}\r\n`;

/** Reads from a server where each value is its key, `none…` is missing and `dead…` is refused. */
function readFrom(name, random, tag, goesOnAfterErrors) {
  const keys = random.times(
    1 + random.below(4),
    (at) => `${random.pick(['k', 'k', 'none', 'dead'])}${tag}.${at}`,
  );
  const byKind = (key, hit, miss, refusal) => ({ k: hit, n: miss, d: refusal })[key[0]];
  const values = keys.map((key) => byKind(key, key));
  const refused = keys.findIndex((key) => key[0] === 'd');
  const binaryReply = (key, at) => {
    const own = tag + at * TAGS;
    const hit = spellings.binary.hit({ value: key, flags: 0, cas: 1n }, own);
    return byKind(key, hit, packet(0, 1, { tag: own }), packet(0, 0x84, { tag: own }));
  };
  const [key] = keys;
  if (keys.length === 1) {
    const bytes = {
      meta: byKind(key, `VA ${key.length} f0 O${tag}\r\n${key}\r\n`, `EN O${tag}\r\n`, DOWN),
      text: byKind(key, `${classicHit(key)}END\r\n`, 'END\r\n', DOWN),
      binary: binaryReply(key, 0),
    }[name];
    return {
      command: { verb: 'get', key, tag },
      bytes,
      reply: refused < 0 ? values[0] : expect.any(Refusal),
    };
  }
  const lines = [...keys.map((each) => byKind(each, classicHit(each), '', DOWN)), 'END\r\n'];
  if (refused >= 0 && !goesOnAfterErrors) lines.length = refused + 1;
  const bytes = join(...{ meta: [...lines, 'MN\r\n'], text: lines, binary: keys.map(binaryReply) }[name]);
  return {
    command: { verb: 'getMany', keys, tag },
    bytes,
    reply: refused < 0 ? values : expect.any(Refusal),
  };
}

describe.each(Object.keys(protocols))('%s, with odd replies', (name) => {
  const reads = (random) => random.times(6, (tag) => readFrom(name, random, tag, random.below(2) === 0));
  /** The replies up to the end of the connection. */
  function survivors(exchanges, chunks) {
    const replies = [];
    const commands = exchanges.map(({ command }) =>
      name === 'meta' && command.tag % 2 ? { ...command, texts: [] } : command,
    );
    try {
      decodeAll(protocols[name], commands, chunks, replies);
    } catch (error) {
      if (!(error instanceof MemcachedError)) throw error;
    }
    return replies;
  }

  test('an error inside a reply shifts no other, wherever the stream is cut', () => {
    for (let seed = 0; seed < 15; seed++) {
      const exchanges = reads(seeded(seed));
      const isUnclear = ({ command }) => name === 'text' && command.keys?.some((key) => key[0] === 'd');
      const last = exchanges.findIndex(isUnclear);
      const expected = exchanges.slice(0, last < 0 ? undefined : last).map(({ reply }) => reply);
      for (const chunks of everySplit(join(...exchanges.map(({ bytes }) => bytes))))
        expect(survivors(exchanges, chunks), `seed ${seed}`).toEqual(expected);
    }
  });

  test("a reply that is lost, doubled, swapped or stray gives no other key's value", () => {
    for (let seed = 0; seed < 500; seed++) {
      const random = seeded(seed);
      const exchanges = reads(random);
      const parts = exchanges.map(({ bytes }) => bytes);
      const at = random.below(parts.length - 1);
      const [one, next] = parts.slice(at);
      const stray = random.pick([DOWN, 'END\r\n', 'MN\r\n', 'EN\r\n', packet(0, 0x84, { tag: at })]);
      parts.splice(at, 2, ...random.pick([[next], [one, one, next], [next, one], [stray, one, next]]));
      survivors(exchanges, [join(...parts)]).forEach((reply, index) => {
        if (reply instanceof Refusal) return;
        const { key, keys = [key] } = exchanges[index].command;
        const given = [reply].flat();
        expect(given, `seed ${seed}`).toEqual(given.map((value, place) => value && keys[place]));
      });
    }
  });
});

test.each([
  ['meta', { verb: 'delete', key: 'k' }, 'HD O7\r\n'],
  ['meta', { verb: 'incr', key: 'k' }, 'VA 1 O7\r\n5\r\n'],
  ['text', { verb: 'incr', key: 'k' }, '123\n'],
  ['text', { verb: 'stats' }, `STAT pid 7\r\n${DOWN}END\r\n`],
  ['binary', { verb: 'stats' }, join(packet(16, 0, { key: 'pid', value: '7' }), packet(16, 0x84))],
])('under %s, %j ends the connection at a reply that is not its own or not whole', (name, command, reply) => {
  expect(() => decodeAll(protocols[name], [command], [join(reply)])).toThrow(MemcachedError);
});

describe.each(Object.keys(protocols))('%s', (name) => {
  const conversation = (seed) => {
    const random = seeded(seed);
    const exchanges = random.times(5, () => randomExchange(random, spellings[name]));
    return {
      random,
      commands: exchanges.map(({ command }) => command),
      stream: join(...exchanges.map(({ bytes }) => bytes)),
      replies: exchanges.map(({ reply }) => reply),
    };
  };

  test('replies decode alike wherever the stream is cut', () => {
    for (let seed = 0; seed < 40; seed++) {
      const { commands, stream, replies } = conversation(seed);
      for (const chunks of everySplit(stream)) {
        expect(decodeAll(protocols[name], commands, chunks), `seed ${seed}`).toEqual(replies);
      }
    }
  });

  test('a damaged stream throws nothing but a MemcachedError', () => {
    let thrown = 0;
    for (let seed = 0; seed < 2000; seed++) {
      const { random, commands, stream } = conversation(seed);
      for (let hits = 0; hits < 3; hits++) stream[random.below(stream.length)] = random.below(256);
      try {
        decodeAll(protocols[name], commands, [stream]);
      } catch (error) {
        expect(error, `seed ${seed}`).toBeInstanceOf(MemcachedError);
        thrown++;
      }
    }
    expect(thrown).toBeGreaterThan(100);
  });
});
