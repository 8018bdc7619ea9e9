import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { expect, test } from 'vitest';
import { startHttpAgent } from '../../adapters/http/index.js';
import { Daemon } from '../../bridge/daemon/daemon.js';
import { checkActionsGuarded } from '../../bridge/doctor/actions.js';
import { Findings } from '../../bridge/doctor/findings.js';
import { loadConfig, parseConfig } from '../../src/config/load.js';
import { redact } from '../../src/config/redact.js';
import { makeCertificate } from '../rig/certificates.js';
import { writeConfig } from '../rig/daemon.js';
import { until } from '../rig/process.js';
import { portOf } from '../support/agents.js';
import { clientOf, closing, ownMemcached, PATIENT_MS, recordingLog, stopping } from '../support/fixtures.js';

function get(...headers) {
  const host = headers.some((header) => header.startsWith('Host:')) ? [] : ['Host: a'];
  return ['GET /mcdget?key=k HTTP/1.1', ...host, ...headers, '', ''].join('\r\n');
}

function peer(port, socket = connect({ port, host: '127.0.0.1' })) {
  let text = '';
  socket.on('error', () => {}).on('data', (chunk) => (text += chunk.toString('latin1')));
  const statuses = () => [...text.matchAll(/HTTP\/1.1 (\d+)/g)].map(([, status]) => Number(status));
  return Object.assign(socket, {
    text: () => text,
    statuses,
    gone: new Promise((resolve) => socket.on('close', resolve)),
    /** Sends this, and gives the status of the next response. */
    ask(request) {
      const before = statuses().length;
      socket.write(request, 'latin1');
      return until(() => statuses()[before]);
    },
  });
}

async function agent(options = {}) {
  const memcached = await ownMemcached();
  const client = clientOf({ servers: memcached.address });
  const listener = await startHttpAgent({
    address: '0',
    services: { client },
    timeoutMs: PATIENT_MS,
    ...options,
  });
  closing({ close: () => listener.close(0) });
  const port = portOf(listener);
  async function act(path, body?, method = body === undefined ? 'GET' : 'POST') {
    const reply = await fetch(`http://127.0.0.1:${port}/${path}`, { method, body });
    const value = Buffer.from(await reply.arrayBuffer()).toString('latin1');
    return `${reply.status} ${reply.headers.get('mcd-result')} ${value}`.trim();
  }
  return { memcached, client, listener, port, act, status: (...headers) => peer(port).ask(get(...headers)) };
}

test('each result has its status, and the body is only ever the value', async () => {
  const { act, memcached } = await agent();
  for (const [expected, ...request] of [
    ['404 16', 'mcdget?key=k'],
    ['200 0', 'mcdset?ttl=90', 'key=k&value=Jos%E9+%2B'],
    ['200 0 Jos\xe9 +', 'mcdget', 'key=k'],
    ['409 14', 'mcdadd?key=k&value=x', ''],
    ['200 0 1', 'mcdacquire', 'key=lines&value=1&call=Jos%E9'],
    ['429 121 1', 'mcdacquire', 'key=lines&value=1&call=Jos%E8'],
    ['200 0', 'mcdrelease', 'key=lines&call=Jos%E9'],
    ['200 0 1', 'mcdacquire', 'key=lines&value=1&call=Jos%E8'],
    ['200 0', 'mcdset', 'key=code&value=${x}'],
    ['422 122', 'mcdget?key=code'],
    ['422 122', 'mcdget?key=code&raw=0'],
    ['200 0 ${x}', 'mcdget?key=code&raw=1'],
    ['400 124', 'mcdcounter', 'key=n&value=x'],
    ['413 125', 'mcdset', `key=k&value=${'%00'.repeat(4097)}`],
    ['413 125', 'mcdset', `key=k&value=${'x'.repeat(100_000)}`],
    ['400 127', 'mcdacquire', 'key=lines&value=1'],
    ['400 127', 'mcdget'],
    ['400 127', 'mcdgte?key=k'],
    ['400 127', 'mcdget?key=k&tll=1'],
    ['400 127', 'mcdget?key=k', 'key=other'],
    ['405 127', 'mcddelete?key=k'],
    ['405 127', 'mcdget?key=k', undefined, 'HEAD'],
  ])
    expect(await act(...request), String(request).slice(0, 60)).toBe(expected);
  expect(await memcached.ttl('k')).toBeCloseTo(90, -1);
  await memcached.stop();
  expect(await act('mcdget?key=k')).toBe('503 3');
});

test('a connection serves requests in order, continues on request, and closes when asked', async () => {
  const socket = peer((await agent()).port);
  expect(
    await socket.ask(
      'POST /mcdset HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 13\r\n\r\n',
    ),
  ).toBe(100);
  socket.write(
    `key=k&value=v${get()}POST /mcddelete?key=k HTTP/1.1\r\nHost: a\r\n\r\n${get('Connection: close')}${get()}`,
  );
  await socket.gone;
  expect(socket.statuses()).toEqual([100, 200, 200, 200, 404]);
  expect(socket.text().match(/Cache-Control: no-store/g)).toHaveLength(4);
});

test('a peer that half-closes gets its answers, and keeps its slot', async () => {
  const { port, act } = await agent();
  const socket = peer(port);
  await socket.end(`${get()}POST /mcdacquire?key=lines&value=1&call=a HTTP/1.1\r\nHost: a\r\n\r\n`).gone;
  expect([socket.statuses(), socket.text().at(-1)]).toEqual([[404, 200], '1']);
  expect(await act('mcdacquire', 'key=lines&value=1&call=b')).toBe('429 121 1');
});

test('an absolute target is served, and its host is the one that counts', async () => {
  const { port } = await agent();
  const status = (host) => peer(port).ask(get().replace('/', `http://${host}/`));
  expect([await status('localhost:1'), await status('page.example')]).toEqual([404, 403]);
});

test('a malformed request is refused after the answers before it', async () => {
  const socket = peer((await agent()).port);
  socket.write(`${get()}GET /mcdget?key=k HTTP/1.1\r\n\r\n${get()}`);
  await socket.gone;
  expect(socket.statuses()).toEqual([404, 400]);
  expect(socket.text()).toMatch(/Mcd-Result: 127.*Mcd-Error: the Host header is missing/s);
});

test('browsers and rebound domains get 403', async () => {
  const { status } = await agent({ hosts: ['Cache.example.com'] });
  for (const header of [
    'Origin: null',
    'Referer: http://page.example/',
    'Sec-Fetch-Site: cross-site',
    'Sec-Fetch-Dest: image',
    'User-Agent: Mozilla/5.0',
    'Host: page.example:8085',
    'Host: 127.0.0.1.page.example',
  ])
    expect(await status(header), header).toBe(403);
  for (const host of ['localhost:1', '[::1]:1', '192.0.2.1', 'mcdbridge', 'cache.example.com:1'])
    expect(await status(`Host: ${host}`), host).toBe(404);
});

test('a secret is required, and never printed', async () => {
  const log = recordingLog();
  const { status } = await agent({ secret: 'hunter:2', log });
  const as = (login) => status(`Authorization: ${login}`, 'Host: any.example');
  expect([await as('Bearer hunter:2'), await as(`basic ${btoa('any:hunter:2')}`)]).toEqual([404, 404]);
  expect([await status(), await as('Bearer hunter:'), await as('hunter:2')]).toEqual([401, 401, 401]);
  expect(JSON.stringify([log.lines, redact({ actions: { secret: 'hunter:2' } })])).not.toContain('hunter');
  await expect(loadConfig(writeConfig('actions:\n  secret:\n'))).rejects.toThrow('has no value');
});

test('a peer that sends the secret only when asked has not failed, and one that never does has', async () => {
  const [log, results] = [recordingLog(), []];
  const { port } = await agent({
    secret: 's',
    log,
    timeoutMs: 1000,
    onAction: (_, result) => results.push(result),
  });
  const [asked, lacking, insisting] = [peer(port), peer(port), peer(port)];
  for (const _ of [1, 2]) {
    expect(await asked.ask(get())).toBe(401);
    expect([log.lines, asked.text()]).toEqual([[], expect.stringContaining('WWW-Authenticate: Basic')]);
    expect(await asked.ask(get('Authorization: Bearer s'))).toBe(404);
  }
  await asked.end().gone;
  expect([await lacking.ask(get()), await insisting.ask(get()), await insisting.ask(get())]).toEqual([
    401, 401, 401,
  ]);
  await Promise.all([lacking.gone, insisting.gone]);
  await until(() => results.length === 4);
  expect([results, log.lines.length]).toEqual([[16, 16, 127, 127], 2]);
});

test('a peer that is silent or drips a request is cut off, and an idle one is not', async () => {
  const { port } = await agent({ timeoutMs: 400 });
  const [idle, dripping] = [peer(port), peer(port)];
  await Promise.all([idle.ask(get()), dripping.ask(get())]);
  const drip = setInterval(() => dripping.write('G'), 20);
  const stalled = peer(port);
  stalled.write(`${get()}GET /`);
  await Promise.all([dripping.gone, stalled.gone, peer(port).gone]).finally(() => clearInterval(drip));
  expect(await idle.ask(get())).toBe(404);
});

test('a peer that reads no answers is cut off', async () => {
  const { port, client } = await agent({ timeoutMs: 300 });
  await client.set('k', 'x'.repeat(4096));
  const socket = peer(port).pause();
  socket.write(get().repeat(300_000));
  await socket.gone;
});

test('a slot taken for a peer that gave up is given back', async () => {
  const { port, memcached, client } = await agent();
  await memcached.freeze();
  const socket = peer(port);
  socket.write('POST /mcdacquire?key=lines&value=1&call=a HTTP/1.1\r\nHost: a\r\n\r\n');
  await until(() => client.cluster.servers[0].metrics().pending > 0);
  await socket.destroy().gone;
  memcached.thaw();
  await until(async () => (await client.stats())[memcached.address].cas_hits === '1');
  expect(await client.get('lines')).toBeUndefined();
});

test('on close an action in flight is answered, and an idle peer is not waited for', async () => {
  const { port, memcached, client, listener } = await agent();
  const [idle, busy] = [peer(port), peer(port)];
  await idle.ask(get());
  await memcached.freeze();
  const answer = busy.ask(get());
  await until(() => client.cluster.servers[0].metrics().pending > 0);
  const closed = listener.close(600_000);
  await idle.gone;
  memcached.thaw();
  expect([await answer, await closed]).toEqual([404, undefined]);
});

test('the daemon reloads the secret, TLS, allow and the connection limit, and counts actions', async () => {
  const written = { cache: { servers: (await ownMemcached()).address }, listen: { actions: 0, http: 0 } };
  const log = recordingLog();
  const daemon = stopping(await Daemon.start(parseConfig(written), log));
  const reload = (changes) => daemon.reload(parseConfig({ ...written, ...changes }));
  const port = portOf({ address: daemon.addresses.actions });
  const open = peer(port);
  expect(await open.ask(get())).toBe(404);
  expect(await (await fetch(`http://${daemon.addresses.http}/metrics`)).text()).toContain(
    'mcdbridge_actions_total{switch="http",action="mcdget",result="16"} 1',
  );
  await reload({ limits: { connections: 1 } });
  await peer(port).gone;
  await reload({ allow: '192.0.2.1' });
  await peer(port).gone;
  expect(log.lines.filter(({ listener }) => listener)).toMatchObject([{ limit: 1 }, { peer: '127.0.0.1' }]);

  const tls = makeCertificate();
  await reload({ actions: { secret: 's', tls } });
  expect(await open.ask(get())).toBe(401);
  const secure = peer(port, connectTls({ port, host: '127.0.0.1', ca: readFileSync(tls.cert) }));
  expect(await secure.ask(get('Authorization: Bearer s'))).toBe(404);
  const plain = peer(port);
  plain.write(get('Authorization: Bearer s'));
  await once(plain, 'close').catch(() => {});
  expect(plain.statuses()).toEqual([]);
  await reload({});
  expect(await peer(port).ask(get())).toBe(404);
});

test('doctor warns of a listener beyond loopback that has no secret or no TLS', () => {
  const warnings = (address, actions = {}) => {
    const findings = new Findings();
    checkActionsGuarded(findings, parseConfig({ listen: { actions: address }, allow: '::1', actions }));
    return findings.all.length;
  };
  expect([warnings(1), warnings('0.0.0.0:1'), warnings('0.0.0.0:1', { secret: 's' })]).toEqual([0, 2, 1]);
});
