// When a batch takes its slots and amounts, and when they are given back.
import { once } from 'node:events';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, test, vi } from 'vitest';
import { startHttpAgent } from '../../adapters/http/index.js';
import { actions } from '../../src/dialplan/actions.js';
import { until } from '../rig/process.js';
import { portOf } from '../support/agents.js';
import { bridge, closing, LOOKUP_ROUTES, PATIENT_MS, sqlSession } from '../support/fixtures.js';

const SLOT = 'mcdacquire?key=lines&value=1&call=a';
const SPEND = 'mcdlimit?key=spend&value=1&ttl=60';

async function agent() {
  const { client, lookups, url, sql } = await bridge({ lookups: LOOKUP_ROUTES });
  const results: string[] = [];
  const listener = await startHttpAgent({
    address: '0',
    services: { client, lookups },
    timeoutMs: PATIENT_MS,
    onAction: (action, result) => results.push(`${action} ${result}`),
  });
  const port = portOf(closing(listener));
  return {
    client,
    results,
    async batch(...lines: string[]) {
      const reply = await fetch(`http://127.0.0.1:${port}/batch`, { method: 'POST', body: lines.join('\n') });
      return (await reply.text()).trimEnd().split(/ ?\n/);
    },
    /** Sends a batch whose first line waits for PostgreSQL until `resume`. */
    async stalled(...lines: string[]) {
      const locker = await sqlSession(url);
      await locker('begin; lock table routes');
      const body = ['mcdget?key=did:100', ...lines].join('\n');
      const socket = connect({ port, host: '127.0.0.1' });
      socket.write(`POST /batch HTTP/1.1\r\nHost: a\r\nContent-Length: ${body.length}\r\n\r\n${body}`);
      await until(() =>
        sql.value(`select exists (select from pg_locks where relation = 'routes'::regclass and not granted)`),
      );
      return { socket, resume: () => locker('commit') };
    },
  };
}

test('a batch whose required line fails keeps no slot and no amount', async () => {
  const { batch, client } = await agent();
  await client.set('plain', 'x');
  for (const [line, expected] of [
    ['mcdget?key=did:999&required=1', ['14', '14', '16']],
    ['mcdget?required=1&key=did:100&typo=1', ['14', '14', '127']],
    ['mcdlimit?required=1&key=plain&value=1&ttl=1', ['0 1', '0 1', '12']],
  ] as const) {
    expect(await batch(SLOT, SPEND, line)).toEqual(expected);
    expect(await batch('mcdacquire?key=lines&value=0&call=b'), line).toEqual(['121 0']);
  }
  expect(await batch(SLOT, SPEND, 'mcdget?key=did:100&required=1', 'mcdget?key=did:999')).toEqual([
    '0 1',
    '0 1',
    '0 alice',
    '16',
  ]);
  expect(await batch(SPEND)).toEqual(['121 1']);
});

test('actions on the key of a limit keep their order', async () => {
  const { batch } = await agent();
  const release = 'mcdrelease?key=lines&call=a';
  expect(await batch(release, SLOT, release, SLOT.replace('call=a', 'call=b'))).toEqual([
    '0',
    '0 1',
    '0',
    '0 1',
  ]);
});

test('limits are counted when the reads are done, also for a peer that has half-closed', async () => {
  const { batch, stalled } = await agent();
  const { socket, resume } = await stalled(SPEND, SLOT, 'mcdrate?key=rate&value=60');
  expect(await batch(`${SPEND}&amount=0`, 'mcdget?key=rate')).toEqual(['0 0', '16']);
  await once(socket.end(), 'finish');
  await resume();
  expect(await text(socket)).toMatch(/^HTTP\/1.1 200 OK\r\n.*\r\n\r\n0 alice\n0 1\n0 1\n0 1\n$/s);
  expect(await batch(SPEND)).toEqual(['121 1']);
});

test('a batch whose peer has gone takes nothing, and leaves its retry the slot', async () => {
  const { batch, stalled, results } = await agent();
  const { socket, resume } = await stalled(SLOT);
  await once(socket.destroy(), 'close');
  expect(await batch(SLOT)).toEqual(['0 1']);
  await resume();
  await until(() => results.length === 3);
  expect(results).toEqual(['mcdacquire 0', 'mcdget 0', 'mcdacquire 14']);
  expect(await batch(SLOT.replace('call=a', 'call=b'))).toEqual(['121 1']);
});

test('a slot is given back only when every attempt of its call is undone', async () => {
  const { client } = await agent();
  const input = { caller: { id: 'a' }, key: Buffer.from('lines'), argument: Buffer.from('1'), ttl: 60 };
  const acquire = () => actions.get('mcdacquire').run({ client }, input);
  const isHeld = async () => (await client.get('lines')) !== undefined;

  const [first, second] = [await acquire(), await acquire()];
  await first.undo();
  expect(await isHeld()).toBe(true);
  // The third is still on its way to memcached.
  const third = acquire();
  await Promise.resolve();
  await second.undo();
  const { undo } = await third;
  expect(await isHeld()).toBe(true);

  vi.spyOn(client.cluster, 'route').mockImplementationOnce(() => {
    throw new Error('no route');
  });
  const failing = expect(acquire()).rejects.toThrow('no route');
  await Promise.resolve();
  await Promise.all([undo(), failing]);
  await until(async () => !(await isHeld()));
});
