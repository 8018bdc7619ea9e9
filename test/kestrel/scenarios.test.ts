// Each scenario runs on a recording of a real server, and with KESTREL_PORT on the one at that port of 127.0.0.1.
// KESTREL_RECORD=1 then rewrites the recording.
import { readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { KestrelClient, type KestrelOptions } from '../../adapters/kestrel/index.js';
import { until } from '../rig/process.js';
import { record, replay } from '../rig/recording.js';

const FILE = 'test/fixtures/darner-0.2.0.json';
const { KESTREL_PORT, KESTREL_RECORD } = process.env;
const recording = JSON.parse(readFileSync(FILE, 'utf8'));

type Server = Awaited<ReturnType<typeof record>>;
type Scene = {
  kestrel: KestrelClient;
  another(options?: KestrelOptions): KestrelClient;
  queue: string;
  server: Server;
};

const WAIT = { waitMs: 1000 };
const text = (value?: Buffer) => value?.toString();

const scenarios: Record<string, (scene: Scene) => Promise<void>> = {
  async 'items keep their order and their bytes, and peek leaves them'({ kestrel, queue }) {
    const bytes = Buffer.from([...Array(256).keys(), ...Buffer.from('\r\nEND\r\n'.padEnd(1100, 'x'))]);
    await kestrel.put(queue, 'Zoë', { ttl: 60 });
    await kestrel.put(queue, bytes);
    expect(text(await kestrel.peek(queue))).toBe('Zoë');
    expect(text(await kestrel.take(queue))).toBe('Zoë');
    expect(await kestrel.take(queue)).toEqual(bytes);
    expect(await kestrel.peek(queue)).toBeUndefined();
  },

  async 'a wait may exceed timeoutMs'({ another, queue }) {
    const started = performance.now();
    expect(await another({ timeoutMs: 150 }).take(queue, { waitMs: 300 })).toBeUndefined();
    expect(performance.now() - started).toBeGreaterThanOrEqual(300);
  },

  async 'a wait holds up neither puts nor other takes'({ kestrel, queue, server }) {
    const waiting = kestrel.take(queue, { waitMs: Number.POSITIVE_INFINITY });
    await until(() => server.heard('/t='));
    await kestrel.put(`${queue}_other`, 'a');
    expect(text(await kestrel.take(`${queue}_other`))).toBe('a');
    await kestrel.put(queue, 'b');
    expect(text(await waiting)).toBe('b');
  },

  async 'open items are settled one by one, and only once'({ kestrel, queue }) {
    for (const value of 'ab') await kestrel.put(queue, value);
    const [a, b] = [await kestrel.open(queue), await kestrel.open(queue)];
    await b.confirm();
    await a.abort();
    const again = await kestrel.open(queue);
    expect(text(again.value)).toBe('a');
    await expect(a.confirm()).rejects.toThrow('was aborted');
    await again.abort();
    await b.confirm();
    expect(text(await kestrel.take(queue))).toBe('a');
    expect(await kestrel.take(queue)).toBeUndefined();
  },

  async 'a lost connection returns its item, whose confirm then fails'({ kestrel, another, queue, server }) {
    await another().put(queue, 'a');
    const lost = await kestrel.open(queue);
    server.disconnect();
    const again = await kestrel.open(queue, WAIT);
    await expect(lost.confirm()).rejects.toMatchObject({
      codeName: 'CONNECTION_FAILURE',
      reason: expect.stringContaining('may be delivered again'),
    });
    await again.abort();
    expect(text(await kestrel.take(queue))).toBe('a');
  },

  async 'a loop confirms what was handled, but not after a throw or a break'({ kestrel, queue }) {
    for (const value of 'abc') await kestrel.put(queue, value);
    const failing = async () => {
      for await (const item of kestrel.consume(queue))
        if (text(item.value) === 'b') throw new Error('handler');
    };
    await expect(failing()).rejects.toThrow('handler');
    const seen = [];
    for await (const item of kestrel.consume(queue)) {
      seen.push(text(item.value));
      break;
    }
    for await (const item of kestrel.consume(queue)) {
      seen.push(text(item.value));
      await item.confirm();
      break;
    }
    expect([...seen, text(await kestrel.take(queue))]).toEqual(['b', 'b', 'c']);
  },

  async 'a loop outlasts its connection, and a signal ends it after the confirm'({ kestrel, queue, server }) {
    await kestrel.put(queue, 'a');
    const stop = new AbortController();
    const seen = [];
    const onError = (error) => seen.push(error.codeName);
    for await (const item of kestrel.consume(queue, { signal: stop.signal, onError })) {
      if (seen.push(text(item.value)) === 1) server.disconnect();
      else stop.abort();
    }
    expect(seen).toEqual(['a', 'CONNECTION_FAILURE', 'a']);
    expect(await kestrel.take(queue)).toBeUndefined();
  },

  async 'a cancelled take loses no item'({ kestrel, queue, server }) {
    const stop = new AbortController();
    const waiting = kestrel.take(queue, { ...WAIT, signal: stop.signal });
    await until(() => server.heard('/t='));
    stop.abort(new Error('enough'));
    await expect(waiting).rejects.toThrow('enough');
    await kestrel.put(queue, 'a');
    expect(text(await kestrel.take(queue, WAIT))).toBe('a');
  },

  async 'close ends a waiting loop, and returns open items'({ kestrel, another, queue, server }) {
    await kestrel.put(queue, 'a');
    await kestrel.open(queue);
    const next = kestrel.consume(`${queue}_other`).next();
    await until(() => server.heard('/t='));
    await kestrel.close();
    expect(await next).toEqual({ done: true, value: undefined });
    await expect(kestrel.put(queue, 'b')).rejects.toThrow('the client is closed');
    expect(text(await another().take(queue, WAIT))).toBe('a');
  },
};

async function play(name: string, server: Server) {
  const clients: KestrelClient[] = [];
  const another = (options = {}) =>
    clients[clients.push(new KestrelClient({ servers: server.address, ...options })) - 1];
  onTestFinished(async () => {
    await Promise.all(clients.map((client) => client.close()));
    server.close();
  });
  const queue = `mcdbridge_test_${Object.keys(scenarios).indexOf(name)}`;
  await scenarios[name]({ kestrel: another(), another, queue, server });
}

test.each(Object.keys(scenarios))(
  'recorded: %s',
  async (name) => {
    const server = await replay(recording[name]);
    try {
      await play(name, server);
    } finally {
      expect(server.steps).toEqual(recording[name]);
    }
  },
  5000,
);

if (!KESTREL_PORT)
  console.warn('SKIPPED: the Kestrel scenarios on a real server. Set KESTREL_PORT to run them.');

describe.skipIf(!KESTREL_PORT)('on a real server', () => {
  test.each(Object.keys(scenarios))('%s', async (name) => {
    const server = await record(Number(KESTREL_PORT));
    await play(name, server);
    if (!KESTREL_RECORD) return;
    recording[name] = server.steps;
    writeFileSync(FILE, `${JSON.stringify(recording, null, 2)}\n`);
  });
});
