// One audit for all: the active invalidator inspects, and readers go by its verdict.
import { expect, test } from 'vitest';
import { PostgresAuditor, readAudit } from '../../adapters/postgres/trust/auditor.js';
import { rulesOf } from '../../src/client/placement/placement.js';
import { VERDICT_LIFE_MS } from '../../src/trust/verdicts.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { bridge, LOOKUP_ROUTES, ROUTES, sqlSession } from '../support/fixtures.js';
import { openSession } from '../support/leading.js';

const sessionsOf = (purpose: string) =>
  `select from pg_stat_activity where datname = current_database() and application_name ~ '${purpose}'`;

test('a reader that only hits has no connection, and still hears of a disabled trigger', async () => {
  const { read, missed, sql, url, adminUrl, reader } = await automatic(ROUTES, LOOKUP_ROUTES);
  await read('did:100');
  await until(async () => {
    await missed(['did:100']);
    return (await sql(sessionsOf('audit|lookups|deliveries'))).length === 0;
  }, 'the connections to close');
  // From here on it could not ask if it tried.
  await (await sqlSession(adminUrl))(`alter database ${new URL(url).pathname.slice(1)} connection limit 0`);
  expect([await missed(['did:100']), reader.trust.isCurrent]).toEqual([[], true]);
  await sql('alter table routes disable trigger user');
  await until(() => reader.trust.audit.doubts.some(({ reason }) => reason.includes('disabled')));
});

test('delivery goes on while the inspector is blocked', async () => {
  const { read, change, sql, url } = await automatic(ROUTES, LOOKUP_ROUTES);
  const holder = await sqlSession(url);
  await holder('begin; select from mcd.inspected for update');
  await sql('alter table routes add harmless int');
  const blocked = `${sessionsOf('mcdbridge')} and wait_event_type = 'Lock' and query ~ 'inspect_seals'`;
  await until(async () => (await sql(blocked)).length, 'a blocked inspector');
  expect(await read('did:100')).toBe('alice');
  await change(`update routes set target = 'carol'`);
  expect([await read('did:100'), (await sql(blocked)).length]).toEqual(['carol', 1]);
});

async function auditing() {
  const { url, config } = await bridge();
  const db = await openSession(url);
  const auditor = new PostgresAuditor(db);
  const reader = { rules: rulesOf(config.cache), lookups: [] };
  const take = async () => ({ ...(await readAudit(db, null)) });
  const follow = (verdict: object) => auditor.followVerdict(JSON.stringify(verdict), reader);
  return { db, auditor, take, follow, ask: () => auditor.ask(reader) };
}

test.each([
  ['of another PostgreSQL', ({ instance }) => ({ instance: instance + 1 })],
  ['from the future', ({ at }) => ({ at: at + 60_000 })],
  ['about other seals', () => ({ sealsVersion: 'other' })],
])('a verdict %s is not followed', async (_, changes) => {
  const { ask, take, follow } = await auditing();
  await ask();
  const verdict = await take();
  expect(follow({ ...verdict, ...changes(verdict) })).toBeUndefined();
  expect(follow(await take())).toMatchObject({ doubts: [] });
});

test('a verdict is followed only after PostgreSQL itself, and not after a query that ran elsewhere', async () => {
  const { ask, take, follow, auditor } = await auditing();
  expect(follow(await take())).toBeUndefined();
  await ask();
  expect(follow(await take())).toBeDefined();
  auditor.askNextTime();
  expect(follow(await take())).toBeUndefined();
});

test('a verdict that has grown old is not followed', async () => {
  const { ask, take, follow } = await auditing();
  await ask();
  const verdict = await take();
  const takenAt = performance.now();
  await until(() => performance.now() - takenAt > VERDICT_LIFE_MS);
  expect(follow(verdict)).toBeUndefined();
});

test('a verdict that comes late does not undo what PostgreSQL has said since', async () => {
  const { db, ask, take, follow } = await auditing();
  const late = await take();
  await db.query('alter table routes disable trigger user');
  await ask();
  expect(follow(late)?.doubts).not.toEqual([]);
});

test.each([
  'alter domain kinds.number rename to digits',
  'alter domain kinds.number set schema public',
  'alter schema kinds rename to sorts',
])('an object that has been inspected is inspected again after: %s', async (migration) => {
  const { sql } = await bridge({
    schema:
      'create schema kinds; create domain kinds.number text; create table routes (did kinds.number primary key)',
  });
  await sql('select mcd.inspect_seals()');
  expect(await sql('select from mcd.object_versions() where changed')).toEqual([]);
  await sql(migration);
  expect(await sql('select cause from mcd.broken_seals()')).toEqual([
    { cause: 'column did of public.routes changed' },
  ]);
});
