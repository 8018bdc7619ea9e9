// Anybody may give their own type a cast to or from text.
import { expect, test } from 'vitest';
import { analyze, selectParameters } from '../../adapters/postgres/analysis/index.js';
import { Session } from '../../adapters/postgres/connection/session.js';
import { inReadOnlyTransaction } from '../../adapters/postgres/connection/transactions.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { closing } from '../support/fixtures.js';

const COLUMNS = `create type mood as enum ('ok', 'sad'); create table t (id int, m mood, v text)`;
const PARTITIONED = `${COLUMNS} partition by list (id); create table p partition of t default`;
const castToText = (body: string, table = COLUMNS) => `${table}; insert into t values (1, 'ok', 'a');
  create function helper() returns text language sql as $$ select 'x' $$;
  create function spell(mood) returns text language plpgsql as $$ begin return ${body}; end $$;
  create cast (mood as text) with function spell`;

async function watching(schema: string, watch: object, key: string) {
  const rig = await automatic(schema, [], { watch: [{ table: 't', ...watch }] });
  await rig.client.set(key, 'cached');
  return { ...rig, cleared: () => until(async () => (await rig.client.get(key)) === undefined, key) };
}

test.each([
  ['a table', COLUMNS],
  ['a partitioned table', PARTITIONED],
])('a cast that fails in a trigger on %s fails no write, and the key is cleared', async (_, table) => {
  const { sql, cleared } = await watching(castToText('helper()', table), { keys: 'm:{m}' }, 'm:x');
  await sql(`update t set v = 'b'; insert into t values (2, 'sad'); delete from t`);
  await cleared();
});

test('a key keeps the spelling of a cast that works', async () => {
  const { sql, client, cleared } = await watching(castToText('upper(concat($1))'), { keys: 'm:{m}' }, 'm:OK');
  await client.set('m:ok', 'kept');
  await sql(`update t set v = 'b'`);
  await cleared();
  expect(await client.get('m:ok')).toBe('kept');
});

test.each([`'same'`, 'helper()'])(
  'a cast that gives %s hides no change to a compared column',
  async (body) => {
    const { sql, cleared } = await watching(castToText(body), { keys: 't:{id}', columns: ['m'] }, 't:1');
    await sql(`update t set m = 'sad'`);
    await cleared();
  },
);

test('joins are followed, and keys are listed, with no cast either way', async () => {
  const schema = `${castToText(`'same'`)}; create table names (m mood, name text); insert into names values ('ok', 'Fine');
    create function misread(text) returns mood language sql as $$ select 'sad'::public.mood $$;
    create cast (text as mood) with function misread`;
  const query = 'select name from t join names using (m) where id = $1';
  const { read, change, retired, sql, url } = await automatic(schema, [{ key: 'k:{id}', query }]);
  expect(await read('k:1')).toBe('Fine');
  await change(`update names set name = 'Well'`);
  expect([await read('k:1'), retired]).toEqual(['Well', []]);

  const db = closing(await Session.open(url, 'test', 20_000));
  const analysis = await inReadOnlyTransaction(db, () => analyze(db, 'select v from t where m = $1'));
  expect(await sql(selectParameters(analysis, ['m']))).toEqual([{ texts: ['ok'] }]);
});
