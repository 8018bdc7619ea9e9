import { EventEmitter, once } from 'node:events';
import { promisify } from 'node:util';
import session from 'express-session';
import { expect, test } from 'vitest';
import { SessionStore } from '../../adapters/express-session/index.js';
import { requireTool } from '../rig/tools.js';
import { clientOf, closing, ownMemcached, PATIENT_MS } from '../support/fixtures.js';

/** An Express app, and one visitor who keeps its cookie. */
async function site(cookie = {}, options = {}) {
  const memcached = await ownMemcached();
  const store = closing(new SessionStore({ servers: memcached.address, timeoutMs: PATIENT_MS, ...options }));
  const app = requireTool('express')();
  app.use(session({ store, cookie, secret: 'secret', resave: false, saveUninitialized: false }));
  app.get('/count', (req, res) => {
    req.session.count = (req.session.count ?? 0) + 1;
    res.redirect('/');
  });
  app.get('/login', (req, res) => req.session.regenerate(() => res.redirect('/')));
  app.get('/logout', (req, res) => req.session.destroy(() => res.redirect('/')));
  const slow = new EventEmitter();
  app.get('/slow/:work', async (req, res) => {
    if (req.params.work === 'reloads') await promisify(req.session.reload).call(req.session);
    slow.emit('begun');
    await once(slow, 'go');
    if (req.params.work !== 'touches') req.session.count++;
    res.json({});
  });
  app.get('/', (req, res) => res.json({ id: req.sessionID, count: req.session.count }));
  app.use((error, _req, res, _next) => res.status(500).json({ error: error.codeName }));
  const server = closing(app.listen(0, '127.0.0.1'));
  await once(server, 'listening');
  const headers = { cookie: '' };
  async function visit(path: string) {
    const response = await fetch(`http://127.0.0.1:${server.address().port}${path}`, {
      headers,
      redirect: 'manual',
    });
    headers.cookie = response.headers.get('set-cookie')?.split(';')[0] ?? headers.cookie;
    const body = await response.text();
    return response.status === 302 ? visit('/') : JSON.parse(body);
  }
  return { memcached, store, visit, slow };
}

test.each(['/logout', '/login'])('a session lasts across requests, until %s ends it', async (path) => {
  const { memcached, visit } = await site(
    {},
    { namespace: 'app:', prefix: 'shop:', mode: 'write-once', codec: 'php' },
  );
  const { id } = await visit('/count');
  expect(await visit('/count')).toEqual({ id, count: 2 });
  expect(JSON.parse((await memcached.peek(`app:shop:${id}`)).value).count).toBe(2);
  expect((await visit(path)).count).toBeUndefined();
  expect(await memcached.peek(`app:shop:${id}`)).toBeUndefined();
});

test.each([
  [600, { maxAge: 600_000 }, { ttl: 90 }],
  [40 * 86_400, { maxAge: 40 * 86_400_000 }, {}],
  [86_400, {}, {}],
  [90, {}, { ttl: 90 }],
])(
  'a session lasts %i s with cookie %j and options %j, and a visit renews it',
  async (seconds, cookie, options) => {
    const { memcached, store, visit } = await site(cookie, options);
    const key = `sess:${(await visit('/count')).id}`;
    expect(await memcached.ttl(key)).toBeCloseTo(seconds, -1.5);
    await store.client.touch(key, 30);
    const { cas } = await store.client.getItem(key);
    await visit('/');
    expect(await memcached.ttl(key)).toBeCloseTo(seconds, -1.5);
    expect((await store.client.getItem(key)).cas).toBe(cas);
  },
);

test.each(
  ['/logout', '/login'].flatMap((path) => ['saves', 'reloads', 'touches'].map((work) => [work, path])),
)('a slow request that %s its session does not undo %s', async (work, path) => {
  const { memcached, visit, slow } = await site();
  const { id } = await visit('/count');
  const [begun, ended] = [once(slow, 'begun'), visit(`/slow/${work}`)];
  await begun;
  await visit(path);
  slow.emit('go');
  await ended;
  expect(await memcached.peek(`sess:${id}`)).toBeUndefined();
});

test("a session of the last release opens, and no copy of it outlives another process's logout", async () => {
  const { memcached, store } = await site();
  const [get, set] = [store.get, store.set].map((method) => promisify(method).bind(store));
  const [client, fresh] = [clientOf({ servers: memcached.address }), { cookie: {}, user: 'bob' }];
  await client.setValue('sess:old', { cookie: {}, user: 'alice' }, { codec: 'json' });
  const old = await get('old');
  await Promise.all([set('old', { ...old, count: 1 }), set('fresh', fresh)]);
  expect(await get('old')).toEqual({ cookie: {}, user: 'alice', count: 1 });
  await client.deleteMany(['sess:old', 'sess:fresh']);
  await Promise.all([set('old', old), set('old', { ...old }), set('fresh', fresh)]);
  expect([await get('old'), await get('fresh')]).toEqual([null, null]);
  await set('moved', old);
  await set('old', old);
  expect([(await get('moved')).user, await get('old')]).toEqual(['alice', null]);
});

test('an expired cookie ends the session, and a touch does not revive it', async () => {
  const { store, visit } = await site();
  const { id } = await visit('/count');
  await promisify(store.set).call(store, id, { count: 5, cookie: { expires: new Date(0).toJSON() } });
  await promisify(store.touch).call(store, id, { cookie: { maxAge: 60_000 } });
  expect((await visit('/')).count).toBeUndefined();
});

test('something else under the key is no session', async () => {
  const { store, visit } = await site();
  await store.client.set(`sess:${(await visit('/count')).id}`, 'count|i:1;');
  expect((await visit('/count')).count).toBe(1);
});

test('an outage reaches the error handler, or the client if there is no callback', async () => {
  const { memcached, store, visit } = await site();
  const { id } = await visit('/count');
  await memcached.stop();
  expect(await visit('/')).toEqual({ error: 'CONNECTION_FAILURE' });
  store.destroy(id);
  expect(await once(store.client, 'lost')).toMatchObject([{ code: 3 }]);
});

test('it closes only a client that it made, and refuses bad options', async () => {
  const { memcached, store } = await site();
  const client = clientOf({ servers: memcached.address });
  const sharer = new SessionStore(client, { prefix: 'p:' });
  await Promise.all([store.close(), sharer.close()]);
  await promisify(sharer.set).call(sharer, 'id', { cookie: {} });
  expect(await memcached.peek('p:id')).toBeDefined();
  await expect(store.client.get('k')).rejects.toThrow('the client is closed');
  for (const options of [{ ttl: 0 }, { prefix: 1 }, { prefx: '' }])
    expect(() => new SessionStore(client, options)).toThrow(/ttl|prefix/);
});
