// A process that is cut off in the middle of a transaction must not keep its locks on a user's table.
import { expect, test } from 'vitest';
import { withSession } from '../../adapters/postgres/connection/session.js';
import { inReadOnlyTransaction } from '../../adapters/postgres/connection/transactions.js';
import { install, PostgresLookupSource } from '../../adapters/postgres/index.js';
import { changeUrl } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { bridge, closing } from '../support/fixtures.js';

const schema = `create table teams (id int primary key, name text); insert into teams values (1, 'a');
  create table users (id int primary key, team int); insert into users values (1, 1)`;
const query = 'select name from users u join teams t on t.id = team where u.id = $1';
const HOLDERS = `select from pg_locks join pg_stat_activity using (pid)
  where datname = current_database() and relation = 'users'::regclass and state = 'idle in transaction'`;

const CASES = {
  'a miss': [
    /rollback/,
    ({ postgres }) =>
      closing(new PostgresLookupSource({ ...postgres, lookupTimeoutMs: 3000 })).query(query, ['1']),
  ],
  'a join': [
    undefined,
    async ({ postgres }, rig, proxy) => {
      const running = await rig.invalidator({ postgres: { ...postgres, repair: false } });
      await until(() => running.state === 'active');
      await until(() => rig.sql.value(`select mcd.audit(null) -> 'unchecked' = '{}'`));
      proxy.holdFrom(/rollback/);
      await rig.sql(`update teams set name = 'b'`);
    },
  ],
  'a look at the catalog': [
    /rollback/,
    ({ postgres }) =>
      withSession(postgres.url, 'test', 3000, (db) =>
        inReadOnlyTransaction(db, () => db.query('table users')),
      ),
  ],
  'an install': [
    /create trigger/i,
    (config) => install({ ...config, watch: [{ table: 'users', keys: ['user:{id}'] }] }),
  ],
};

test.each(Object.keys(CASES))(
  'a migration gets its lock after the network has failed in %s',
  async (name) => {
    const [from, start] = CASES[name];
    const rig = await bridge({ schema, watch: [], lookups: [{ key: 'k:{id}', query, watch: 'auto' }] });
    const proxy = closing(await startProxy(Number(new URL(rig.url).port)));
    const url = changeUrl(rig.url, { port: String(proxy.port) });
    proxy.holdFrom(from);
    start({ ...rig.config, postgres: { ...rig.config.postgres, url } }, rig, proxy).catch(() => {});
    await until(async () => proxy.holding() && (await rig.sql(HOLDERS)).length > 0, 'a silent transaction');
    await expect(rig.sql(`set lock_timeout = '25 s'; alter table users add note text`)).resolves.toEqual([]);
  },
);
