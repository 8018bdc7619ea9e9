import { expect, test } from 'vitest';
import { startHttpAgent } from '../../adapters/http/index.js';
import { parseConfig } from '../../src/config/load.js';
import { portOf } from '../support/agents.js';
import { automatic } from '../support/auto.js';
import { closing, PATIENT_MS, recordingLog } from '../support/fixtures.js';

const SCHEMA = `create table users (name text, domain text, xml text, rate numeric, note text);
  insert into users values ('a', 'b@c', '<one/>', 0.0125, null), ('a@b', 'c', '<two/>', 1.50, E'x y&\\n'), ('big', 'c', repeat('x', 70000), 1, '')`;
const LOOKUPS = [
  { key: 'dir:{user}@{domain}', query: 'select xml from users where name = $1 and domain = $2' },
  { key: 'row:{id}', query: 'select name as id, rate, note from users where name = $1' },
  {
    key: 'rows:{domain}',
    query: 'select json_agg(u order by name) from (select name, rate from users where domain = $1) u',
  },
];
const SERVE = [
  { path: '/fs', as: 'xml_curl', when: { section: 'directory' }, key: 'dir:{user}@{domain}' },
  { path: '/rt', as: 'realtime', key: 'row:{id}' },
  { path: '/rt', as: 'realtime', when: { 'name LIKE': '%' }, key: 'rows:c' },
];

async function served(options = {}) {
  const rig = await automatic(SCHEMA, LOOKUPS);
  const services = { client: rig.client, lookups: rig.reader };
  const port = portOf(
    closing(
      await startHttpAgent({ address: '0', services, serve: SERVE, timeoutMs: PATIENT_MS, ...options }),
    ),
  );
  async function post(path: string, body: string) {
    const response = await fetch(`http://127.0.0.1:${port}${path}`, { method: 'POST', body });
    return `${response.status} ${await response.text()}`;
  }
  return { ...rig, post };
}

test('mod_xml_curl gets its XML, "not found", or an error', async () => {
  const { post, change, sql } = await served();
  const user = (name, domain, more = '') =>
    post('/fs', `section=directory&user=${name}&domain=${domain}${more}`);
  // Both make the key dir:a@b@c.
  for (const _ of ['miss', 'hit'])
    expect([await user('a', 'b%40c'), await user('a%40b', 'c')]).toEqual(['200 <one/>', '200 <two/>']);
  expect(await user('big', 'c', `&variable_sdp=${'x'.repeat(100_000)}`)).toHaveLength(70_004);
  for (const answer of [
    await user('nobody', 'c'),
    await user('%E9%00', 'c'),
    await post('/fs', 'section=dialplan&user=a&domain=b%40c'),
    await post('/fs', 'section=directory'),
  ])
    expect(answer).toMatch(/^200 .*status="not found"/s);
  expect(await user('a', 'b%40c', '&user=big')).toBe('400 ');
  for (const xml of ['<x-Pre-Process cmd="exec"/>', '<!--#exec "x" -->', '<X-PRE$${none}-PROCESS/>']) {
    await change(`update users set xml = '${xml}'`);
    expect(await user('big', 'c')).toBe('422 ');
  }
  await sql('alter table users rename xml to gone');
  expect(await user('uncached', 'c')).toBe('503 ');
});

test('realtime gets a line for each row that passes its conditions, and cannot write', async () => {
  const { post } = await served();
  const cases = [
    ['/rt/single', 'id=a', '200 id=a&rate=0.0125\n'],
    ['/rt/multi', 'id=a%40b', '200 id=a%40b&rate=1.50&note=x%20y%26\n'],
    ['/rt/multi', 'name%20LIKE=%25', '200 name=a%40b&rate=1.50\nname=big&rate=1\n'],
    ['/rt/single', 'name%20LIKE=%25', '200 name=a%40b&rate=1.50\n'],
    ['/rt/multi', 'name%20LIKE=%25&rate=1', '200 name=big&rate=1\n'],
    ['/rt/single', 'id=a&rate=2', '200 '],
    ['/rt/single', 'id=a&rate%20%3E=2', '200 '],
    ['/rt/single', 'id=nobody', '200 '],
    ['/rt/update?id=a', 'rate=1', '200 -1'],
    ['/rt/store', 'id=b', '200 -1'],
    ['/rt/destroy', 'id=a', '200 -1'],
    ['/rt/require', 'id=char%3A40', '200 0'],
    ['/rt/other', 'id=a', '400 '],
  ];
  for (const [path, body, expected] of cases)
    expect(await post(path, body), `${path} ${body}`).toBe(expected);
});

test("realtime reads and finds columns as Asterisk's PostgreSQL driver does", async () => {
  const { post, change } = await served();
  await change(`insert into users (name, domain, note) values
    ('p', 'd', 'sip:p^3Blr'), ('q', 'd', E' a b ;;\\t^20é^e9^5E3B^x; '), ('r^3B^5E', 'd', '')`);
  for (const [body, expected] of [
    ['id=p', 'id=p&note=sip%3Ap%3Blr\n'],
    ['id=p&note=sip%3Ap%3Blr', 'id=p&note=sip%3Ap%3Blr\n'],
    ['id=q', 'id=q&note=a%20b&note=%20%C3%A9%E9%5E3B%5Ex\n'],
    ['id=r%3B%5E&note=', 'id=r%3B%5E\n'],
  ])
    expect(await post('/rt/multi', body), body).toBe(`200 ${expected}`);
});

test('a realtime request that fits no entry is logged, without its values', async () => {
  const log = recordingLog();
  const { post } = await served({ log });
  await post('/fs', 'section=configuration');
  await post('/rt/single', 'id=nobody');
  await post('/rt/multi', 'note%20!%3D=secret');
  expect(log.lines).toEqual([
    { message: 'no entry of serve fits a request', path: '/rt/multi', fields: ['note !='] },
  ]);
});

test('a field that is repeated to the end of the body holds nothing up', async () => {
  const { post, change } = await served();
  expect(await post('/fs', 'a&'.repeat(131_072))).toContain('not found');
  await change(`insert into users (name, domain, rate) select n, 'c', 7 from generate_series(1, 20000) n`);
  const rows = await post('/rt/multi', `name%20LIKE=%25${'&rate=7'.repeat(37_000)}`);
  expect(rows.match(/\n/g)).toHaveLength(20_000);
});

test('what is served, and a batch, need the secret too', async () => {
  const { post } = await served({ secret: 's' });
  for (const path of ['/fs', '/rt/single', '/batch']) expect(await post(path, 'id=a')).toBe('401 ');
});

test('a batch answers line by line, and a refused one keeps no slot and no amount', async () => {
  const { post } = await served();
  const batch = (...lines) => post('/batch', lines.join('\r\n'));
  const call = (id, amount) =>
    batch(`mcdacquire?key=lines&value=2&call=${id}`, `mcdlimit?key=spend&value=1&ttl=60&amount=${amount}`);
  expect(
    await batch(
      'mcdset?key=k&value=a+b%0A',
      '/mcdget?key=k',
      'mcdget?key=none',
      'nothing?key=k',
      'mcdrow?key=row:a',
    ),
  ).toBe('200 0 \n0 a%20b%0A\n16 \n127 \n0 id%3Da%26rate%3D0.0125%26note%3D\n');
  expect(await call('a', 0.4)).toBe('200 0 1\n0 0.4\n');
  expect(await call('b', 0.7)).toBe('200 0 2\n121 0.4\n');
  expect(await call('a', 0.7)).toBe('200 0 1\n121 0.4\n');
  expect(await call('c', 0.1)).toBe('200 0 2\n0 0.5\n');
  expect(await call('d', 0.1)).toBe('200 121 2\n0 0.6\n');
  expect(await call('a', 0)).toBe('200 0 2\n0 0.5\n');
  expect([await batch(), await batch(...Array(101).fill('mcdget?key=k'))]).toEqual(['400 ', '413 ']);
  expect(await post('/mcdrow', 'key=rows:c')).toBe(
    '200 count=2&1_name=a%40b&1_rate=1.50&2_name=big&2_rate=1',
  );
});

test('a config whose entries could never answer is refused', () => {
  const config = {
    postgres: { url: 'postgres://a/b' },
    lookups: LOOKUPS,
    listen: { actions: 0 },
    serve: SERVE,
  };
  expect(parseConfig(config).serve).toHaveLength(3);
  expect(() => parseConfig({ ...config, listen: {} })).toThrow('needs listen.actions');
  expect(() => parseConfig({ ...config, serve: [{ ...SERVE[0], key: 'user:{user}' }] })).toThrow(
    'fits the key of no lookup',
  );
  expect(() => parseConfig({ ...config, serve: [{ ...SERVE[0], path: '/mcdget' }] })).toThrow(
    'the path of an action',
  );
});
