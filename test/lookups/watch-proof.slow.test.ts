// What `doctor` says of whether a hand-written watch covers a lookup's query.
import { expect, test } from 'vitest';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { bridge } from '../support/fixtures.js';

const ROUTES = `create table routes (did text primary key, target text, note text, next text);
  insert into routes values ('100', 'old', null, 'new')`;

test.each([
  ['select target from routes where did = $1', 'ok', 'a watch clears its keys'],
  ['select upper(target) from v where did = $1 and target is not null', 'ok', 'a watch clears its keys'],
  [
    'select r.target from routes r join routes s on s.did = r.note where r.did = $1',
    'problem',
    'no watch can build its key',
  ],
  ['select target from routes where lower(did) = lower($1)', 'problem', 'no watch can build its key'],
  [`select target from routes where $1 like did || '%'`, 'problem', 'no watch can build its key'],
  ['select target from routes where did = $1 or true', 'problem', 'no watch can build its key'],
  ['select target from routes where note = $1', 'problem', 'no watch can build its key'],
  [
    'select target from (select * from routes order by did limit 1) r where did = $1',
    'problem',
    'no watch can build its key',
  ],
  ['select next from routes where did = $1', 'problem', '"columns" leaves out'],
  ['select target || now() from routes where did = $1', 'problem', 'the clock'],
  ['select peek() from routes where did = $1', 'problem', 'public.peek, which may read tables'],
])('doctor on: %s', async (query, state, message) => {
  const { written, invalidator } = await bridge({
    schema: `${ROUTES}; create view v as table routes; create function peek() returns text language sql immutable as 'select next from routes'`,
    watch: [{ table: 'routes', keys: 'did:{did}', columns: ['target', 'note'] }],
    lookups: [{ key: 'did:{did}', query }],
  });
  await invalidator();
  const { findings } = JSON.parse((await mcdbridge(['doctor', '--json', '-c', writeConfig(written)])).stdout);
  expect(findings.find(({ part }) => part === 'lookup did:{did}')).toMatchObject({
    state,
    message: expect.stringContaining(message),
  });
});
