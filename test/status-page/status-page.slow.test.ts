// The status page in a real browser.
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { install, uninstall } from '../../adapters/postgres/index.js';
import { agi } from '../rig/agi.js';
import { startBrowser } from '../rig/browser.js';
import { writeConfig } from '../rig/daemon.js';
import { startPostgres } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { requireTool } from '../rig/tools.js';
import { commandsFor } from '../support/commands.js';
import { bridge, closing, ownMemcached, ROUTES, sqlSession, stopping } from '../support/fixtures.js';
import { absentKamailio } from '../support/switch-nodes.js';

const MARKUP = '<img src=x onerror=alert(1)>';
const SCHEMA = `${ROUTES}; create table "${MARKUP}" (id text primary key)`;
const LOOKUPS = [
  { key: 'did:{did}', query: `select target from routes where did = $1 and 'hunter2' <> ''`, watch: 'auto' },
  { key: `${MARKUP}{id}`, query: `select id from "${MARKUP}" where id = $1`, watch: 'auto' },
];
const TRUE = 'Yes, the cache is true.';

let browser;
beforeAll(async () => {
  browser = await startBrowser();
});
afterAll(() => browser.close());

async function openPage(options = {}, viewport = { width: 1200, height: 900 }) {
  const rig = await bridge({
    schema: SCHEMA,
    watch: [],
    lookups: LOOKUPS,
    listen: { http: 0, agi: 0 },
    ...options,
  });
  const running = await rig.daemon();
  const origin = `http://127.0.0.1:${running.port('http')}`;
  const page = await closing(await browser.newContext({ viewport })).newPage();
  const [requests, bodies, errors] = [[], [], []];
  page.on('request', (request) => requests.push(`${request.method()} ${new URL(request.url()).origin}`));
  page.on('response', (response) => bodies.push(response.text().catch(() => '')));
  page.on('pageerror', (error) => errors.push(error.message));
  await page.goto(origin);
  /** Waits until the first lines of the page say all of this. */
  const says = (...texts: string[]) =>
    until(async () => {
      const verdict = await page.innerText('#verdict');
      return texts.every((text) => verdict.includes(text));
    }, texts.join(' '));
  const rows = (table: string) =>
    page.$$eval(`#${table} tbody tr`, (all) =>
      all.map(({ cells }) => [...cells].map((cell) => cell.textContent)),
    );
  return { ...rig, running, origin, page, requests, bodies, errors, says, rows };
}

test('healthy, it shows every part, keeps names as text, and gives nothing away', async () => {
  const { page, says, rows, running, memcached, origin, requests, bodies, errors, url } = await openPage();
  await says(TRUE);
  expect((await page.innerText('body')).split('\n')[0]).toBe(TRUE);
  for (const key of ['100', '100', '100', '999']) await agi(running.port('agi'), `mcdget,V,did:${key}`);
  await until(async () => (await rows('lookups'))[0][4] === '4');
  expect(await Promise.all(['lookups', 'servers', 'daemons', 'actions'].map(rows))).toEqual([
    [
      ['did:{did}', 'trusted', 'public.routes', '50%', '4'],
      [`${MARKUP}{id}`, 'trusted', `public."${MARKUP}"`, '–', '0'],
    ],
    [[memcached.address, 'up', '0', '0']],
    [[expect.stringContaining(`:${running.child.pid} (this one)`), 'delivering']],
    [
      ['mcdget', 'asterisk', '0 success', '3'],
      ['mcdget', 'asterisk', '16 not found', '1'],
    ],
  ]);
  for (const chart of ['lag', 'backlog', 'hit-rate'])
    expect(await page.getAttribute(`#${chart} path`, 'd')).toMatch(/^M/);

  // By keyboard alone.
  await page.keyboard.press('Tab');
  for (const [key, answer] of [
    ['did:100', 'mcdbridge:v:did:100'],
    [`${MARKUP}7`, `${MARKUP}{id}`],
  ]) {
    await page.keyboard.press('Control+A');
    await page.keyboard.type(`${key}\n`);
    await until(async () => (await page.innerText('#location')).includes(answer));
  }
  expect(await page.innerText('#location')).toContain(memcached.address);
  const { y, height } = await page.locator('#location').boundingBox();
  expect(y + height).toBeLessThanOrEqual(page.viewportSize().height + 1);
  await page.fill('#key', '€'.repeat(2000));
  await page.keyboard.press('Enter');
  await until(async () => (await page.innerText('#location')).includes('too long'));

  expect([await page.locator('img').count(), errors, [...new Set(requests)]]).toEqual([
    0,
    [],
    [`GET ${origin}`],
  ]);
  expect((await Promise.all(bodies)).join()).not.toMatch(
    new RegExp(`alice|hunter2|${new URL(url).password}@`),
  );
});

test('on a phone nothing runs off the side, and axe finds no fault in either colour scheme', async () => {
  const { page, says, memcached, running } = await openPage(
    { cache: { timeoutMs: 500 } },
    { width: 340, height: 700 },
  );
  await memcached.stop();
  await says('is down');
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(340);
  await page.evaluate(requireTool('axe-core').source);
  for (const colorScheme of ['light', 'dark']) {
    await page.emulateMedia({ colorScheme });
    const { violations } = await page.evaluate('axe.run()');
    expect(violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}`)).toEqual([]);
  }
  await running.stop();
  await says('The daemon does not answer.');
  expect((await page.evaluate('axe.run()')).violations).toEqual([]);
});

test('when calls fail, the cause comes first, and the hit rate is the recent one', async () => {
  const { says, page, rows, sql, running } = await openPage();
  const call = () => agi(running.port('agi'), 'mcdget,V,did:100');
  await says(TRUE);
  for (let calls = 0; calls < 20; calls++) await call();
  await sql('alter table routes rename target to destination');
  await until(async () => (await call()) && (await rows('lookups'))[0][3] === '0%', 'no hits', 30_000);
  await says('Calls are failing.');
  expect(await page.innerText('#problems li')).toMatch(/^Calls of did:\{did\} fail: .*"target"/);
  expect((await rows('lookups'))[0][1]).toBe('calls fail');
  await sql('alter table routes rename destination to target');
  await until(async () => (await call()) && (await page.innerText('#headline')) === TRUE, 'mended', 30_000);
});

test('a refusal ends with its cause, with no reload', async () => {
  const { says, sql } = await openPage({
    lookups: [{ key: 'n:{id}', query: 'select id from later where id = $1' }],
  });
  await says('It is not known');
  await sql('create table later (id text)');
  await says('as far as it is watched');
});

test('each kind of trouble changes the first line, and has its remedy', async () => {
  const postgres = stopping(await startPostgres());
  const node = await absentKamailio();
  const { says, rows, sql, url, config, memcached, running } = await openPage({
    postgresUrl: postgres.url,
    cache: { timeoutMs: 500 },
    refresh: [{ table: 'routes', kamailio: node.url, command: ['mtree.reload'] }],
  });
  await says(TRUE);

  await sql(`update routes set note = 'x'`);
  await says('No, old values may be served.', node.name, 'ECONNREFUSED');
  await node.start();
  await says(TRUE);
  expect(await rows('switches')).toEqual([[node.name, expect.stringContaining('last refreshed')]]);

  await sql('alter table routes disable trigger user');
  await says('not all of the cache is in use', 'run "mcdbridge install"');
  expect((await rows('lookups')).map((cells) => cells[1])).toEqual(['passed over', 'trusted']);
  await install(config);
  await says(TRUE);

  await memcached.stop();
  await sql(`update routes set target = 'new'`);
  await until(() =>
    sql.value(`select exists (select from mcd.parked where queued_at < now() - interval '3 s')`),
  );
  await says('not all of the cache is in use', `memcached ${memcached.address} is down`, 'start it');
  await memcached.start();
  await says(TRUE);

  const blocker = await sqlSession(url);
  await blocker(`begin; lock mcd.placements`);
  await sql(`select mcd.memcache_delete('k')`);
  await says('No, old values may be served.');
  expect((await rows('lookups'))[0][1]).toMatch(/^(may be old|passed over)/);
  await blocker('rollback');
  await says(TRUE);

  await postgres.stop();
  await says('It is not known', 'PostgreSQL cannot be asked', 'bring PostgreSQL back');
  const readyz = () =>
    fetch(`http://127.0.0.1:${running.port('http')}/readyz`).then((response) => response.text());
  await until(async () => /^PostgreSQL: .*ECONNREFUSED/m.test(await readyz()));
  await postgres.start();
  await says(TRUE);

  running.signal('SIGSTOP');
  await says('The daemon does not answer.', 'The figures below are from');
  running.signal('SIGCONT');
  await says(TRUE);
}, 180_000);

test.each([
  [LOOKUPS[0].query, 'as far as it is watched', 'not fully watched'],
  ['select now()::text || $1', 'as far as it is watched', 'not fully watched'],
  ['select from nowhere', 'It is not known', 'its query is refused'],
])('with no watch, %s is not called true', async (query, headline, state) => {
  const { says, rows } = await openPage({ lookups: [{ key: 'did:{did}', query }] });
  await says(headline, 'did:{did}', 'mcdbridge explain');
  expect((await rows('lookups'))[0][1]).toBe(state);
});

test('while the triggers cannot be checked, neither the page nor status says that all is well', async () => {
  const { says, rows, sql, written } = await openPage();
  await says(TRUE);
  // As in a database that is too busy for the audit, and still answers small queries.
  await sql(`alter function mcd.audit rename to quick;
    create function mcd.audit(text) returns jsonb language sql as 'select mcd.quick($1) from pg_sleep(2)'`);
  const unwell = { code: 3, stdout: expect.stringContaining('whether the triggers') };
  const { run } = commandsFor(written);
  expect(await Promise.all([run('status'), run('doctor')])).toMatchObject([unwell, unwell]);
  await sql('alter table routes disable trigger user');
  await says('It is not known', 'whether the triggers');
  expect((await rows('lookups')).map((cells) => cells[1])).toEqual(['not checked', 'not checked']);
  await sql('drop function mcd.audit; alter function mcd.quick rename to audit');
  await says('not all of the cache is in use', 'has been disabled');
});

test('a store that runs but cannot be used is not to be brought back', async () => {
  const { says, page, config, memcached } = await openPage({ cache: { timeoutMs: 500 } });
  await uninstall(config);
  await says('It is not known', 'schema mcd is missing');
  expect(await page.innerText('#verdict')).not.toMatch(/bring PostgreSQL back|cached values are served/);
  await memcached.stop();
  await ownMemcached({ port: memcached.port, args: ['-Y', writeConfig('ann:sesame\n')] });
  await says(`memcached ${memcached.address}`, 'check cache.username');
});

test('when neither store answers, the daemon still does, and names them', async () => {
  const { says, url, memcached, rows } = await openPage();
  await says(TRUE);
  await (await sqlSession(url))('begin; lock mcd.outbox');
  await memcached.freeze();
  onTestFinished(memcached.thaw);
  await says('It is not known', 'no answer within 2500 ms', 'no reply within 2500 ms');
  expect(await rows('servers')).toMatchObject([[memcached.address, 'down', '–', expect.anything()]]);
});

test('a daemon that starts while memcached is down gives that one cause', async () => {
  const { says, page, memcached, running, daemon } = await openPage({ cache: { timeoutMs: 500 } });
  await says(TRUE);
  await running.stop();
  await memcached.stop();
  await page.goto(`http://127.0.0.1:${(await daemon()).port('http')}`);
  await says('Answers are true', 'is down');
  expect(await page.locator('#problems li').allInnerTexts()).toEqual([expect.stringContaining('is down')]);
  expect(await (await fetch(`${page.url()}readyz`)).text()).not.toContain('stamp');
});
