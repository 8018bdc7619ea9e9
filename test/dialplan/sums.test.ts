// mcdrow, mcdlimit, the window of mcdrate, and large sets of slots. The clock is faked, since only the daemons' counts.
import { afterEach, describe, expect, test, vi } from 'vitest';
import { countInWindow } from '../../src/dialplan/rate-window.js';
import { parseRows } from '../../src/dialplan/rows.js';
import { admit } from '../../src/dialplan/sliding-limit.js';
import { acquireSlot, releaseSlot } from '../../src/dialplan/slots.js';
import { agi } from '../rig/agi.js';
import { esl } from '../rig/esl.js';
import { seeded } from '../rig/random.js';
import { agentOn } from '../support/agents.js';
import { clientOf, ownMemcached } from '../support/fixtures.js';

const key = Buffer.from('k');
afterEach(() => vi.restoreAllMocks());

async function twoDaemons() {
  const memcached = await ownMemcached();
  const clock = { now: Date.now() };
  vi.spyOn(Date, 'now').mockImplementation(() => clock.now);
  return { memcached, clock, clients: [1, 2].map(() => clientOf({ servers: memcached.address })) };
}

describe.each(['agi', 'esl'])('over %s', (kind) => {
  test('mcdlimit adds exactly, and counts nothing that it refuses', async () => {
    const { act } = await agentOn(kind);
    const results = [];
    for (const argument of [
      '1.3,60,0.1',
      '1.3,60,0.2',
      '1.3,60,1.0000000001',
      '1.3,60',
      '1.3,60,0',
      '1,60,-1',
      '1,0',
      'x,60',
      '1,60,',
      '1',
    ])
      results.push((await act('mcdlimit', { variable: 'V', key: 'k', argument })).join());
    expect(results).toEqual(['0,0.1', '0,0.3', '121,0.3', '0,1.3', '0,1.3', ...Array(5).fill('127,')]);
    expect(await act('mcdacquire', { variable: 'V', key: 'k', argument: '1', call: 'a' })).toEqual([12, '']);
  });

  test('mcdrow sets a variable for each column, with its exact text, or none', async () => {
    const { client, port } = await agentOn(kind);
    async function row(value: string) {
      await client.set('k', value);
      const inputs = { mcd_action: 'mcdrow', mcd_var: 'R', mcd_key: 'k' };
      const set = kind === 'agi' ? await agi(port, 'mcdrow,R,k') : (await esl(port, inputs)).variables;
      return Object.fromEntries(Object.entries(set).filter(([name, text]) => text && /^(R|MCDR)/.test(name)));
    }
    expect(
      await row(
        '{"rate":0.0125,"id":9007199254740993,"name":"A \\"B\\"","none":null,"all":[{"a":1.0}, \n {"a":2}]}',
      ),
    ).toEqual({
      MCDRESULT: '0',
      R_rate: '0.0125',
      R_id: '9007199254740993',
      R_name: 'A "B"',
      R_all: '[{"a":1.0},{"a":2}]',
    });
    for (const [value, code] of [
      ['{"a":1,"b":"${x}\\n"}', '122'],
      ['{"a":1,"SHELL(x)":2}', '127'],
      ['plain', '127'],
    ])
      expect(await row(value)).toEqual({ MCDRESULT: code });
  });
});

test('rows are read as JSON.parse reads them, and no other text is', () => {
  for (let seed = 0; seed < 300; seed++) {
    const { times, text, pick, below } = seeded(seed);
    const some = () => text(['"', '\\', '{', '}', '[', ',', ':', ' ', '\n', 'é'], 4);
    const rows = times(below(3), () =>
      times(below(4), (at) => [`c${at}${some()}`, pick([some(), null, 1.5, { [some()]: [some()] }])]),
    );
    const json = JSON.stringify(rows.map(Object.fromEntries), null, below(2));
    const textOf = (value) =>
      value === null ? undefined : typeof value === 'string' ? value : JSON.stringify(value);
    expect(parseRows(json).rows).toEqual(
      rows.map((row) => row.map(([name, value]) => [name, textOf(value)])),
    );
    for (let end = 0; end < json.length; end++) expect(parseRows(json.slice(0, end))).toBeUndefined();
  }
});

test('two daemons admit no more than the limit in any span, and at least 90% of it', async () => {
  const { clients, clock } = await twoDaemons();
  const [random, startedAt, admitted] = [seeded(1), clock.now, []];
  for (; clock.now < startedAt + 10_000; clock.now += random.below(30)) {
    const answers = await Promise.all(clients.map((client) => admit(client, key, 10n, 1, 1n)));
    for (const { undo } of answers) if (undo) admitted.push(clock.now);
  }
  const busiest = Math.max(
    ...admitted.map((from) => admitted.filter((at) => at >= from && at <= from + 1000).length),
  );
  expect([busiest, admitted.length >= 90]).toEqual([10, true]);
});

test("mcdrate's window lasts its whole length, and no longer", async () => {
  const { clients, clock, memcached } = await twoDaemons();
  const count = async () =>
    (await Promise.all([...clients, ...clients].map((client) => countInWindow(client, key, 1))))
      .map(Number)
      .sort();
  expect(await count()).toEqual([1, 2, 3, 4]);
  expect(await memcached.ttl('k')).toBeGreaterThanOrEqual(1);
  clock.now += 999;
  expect(await count()).toEqual([5, 6, 7, 8]);
  clock.now += 1;
  expect([await count(), await clients[0].get('k')]).toEqual([[1, 2, 3, 4], '4']);
});

test('a large set of slots stays exact, and its item small', async () => {
  const { clients, clock, memcached } = await twoDaemons();
  const [random, held] = [seeded(2), new Map<string, number>()];
  let longest = 0;
  for (let turn = 0; turn < 2500; turn++) {
    const [call, client, seconds] = [`c${random.below(900)}`, random.pick(clients), 5 + random.below(200)];
    if (turn % 20 === 0) clock.now += 1000;
    // Past the wait for an upgrade, with some of the slots still held.
    if (turn === 400) clock.now += 121_000;
    for (const [each, until] of held) if (until <= clock.now / 1000) held.delete(each);
    if (random.below(turn < 1800 ? 5 : 1) === 0) {
      await releaseSlot(client, key, call);
      held.delete(call);
    } else {
      if (held.has(call) || held.size < 400) held.set(call, Math.ceil(clock.now / 1000) + seconds);
      expect((await acquireSlot(client, key, call, 400, seconds)).inUse, `turn ${turn}`).toBe(held.size);
    }
    if (turn > 400 && turn % 50 === 0)
      longest = Math.max(longest, (await memcached.peek('k'))?.value.length ?? 0);
  }
  expect(longest).toBeLessThan(3300);
});

test('a set that grows large keeps the format of the last release for 2 minutes', async () => {
  const { clients, clock, memcached } = await twoDaemons();
  const acquire = (call) => acquireSlot(clients[0], key, String(call), 9999, 3600);
  const lines = async () => (await memcached.peek('k')).value.match(/^@/gm).length;
  for (let call = 0; call < 150; call++) await acquire(call);
  clock.now += 119_000;
  await acquire('before');
  expect(await lines()).toBe(151);
  clock.now += 3000;
  await acquire('after');
  expect(await lines()).toBe(1);
});

test('slots that the last release holds are kept, and in its format for as long as it writes', async () => {
  const { clients, clock, memcached } = await twoDaemons();
  const [client] = clients;
  const until = Math.ceil(clock.now / 1000) + 3600;
  const lines = Array.from({ length: 500 }, (_, at) => `@${until} old${at}\n`).join('');
  await client.set('k', lines, { flags: 0x6d53_0000 });
  const acquire = async (call) => [
    (await acquireSlot(client, key, call, 9999, 3600)).inUse,
    (await memcached.peek('k')).value.includes('old7\n'),
  ];
  expect(await acquire('a')).toEqual([501, true]);
  clock.now += 200_000;
  expect(await acquire('b')).toEqual([502, false]);
  // The last release writes back the lines that it has read, and no other text.
  await client.set('k', (await memcached.peek('k')).value.replace(/#t\d+$/, `@${until} late\n`), {
    flags: 0x6d53_0000,
  });
  expect(await acquire('c')).toEqual([504, true]);
});
