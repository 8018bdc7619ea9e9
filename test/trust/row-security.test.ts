// Roles to which a query means something else.
import { describe, expect, test } from 'vitest';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { Lookups } from '../../src/index.js';
import { changeUrl } from '../rig/postgres.js';
import { automatic } from '../support/auto.js';
import { closing, doubtsOf, recordingLog, roleIn } from '../support/fixtures.js';

describe.each([['auto'], [undefined]])('with watch: %s, a reader under row security', (watch) => {
  const DOCS = `create table docs (id int, tenant int, body text); insert into docs values (1, 1, 'secret');
    create table members (tenant int); insert into members values (1);
    alter table docs enable row level security; grant select on docs, members to public`;

  async function readers(policy: string) {
    const rig = await automatic(
      `${DOCS}; create policy visible on docs using (${policy})`,
      [{ key: 'doc:{id}', query: 'select body from docs where id = $1', watch }],
      { watch: watch ? [] : [{ table: 'docs', keys: 'doc:{id}' }] },
    );
    async function readerFor(tenant: number) {
      const { role } = await roleIn(rig.adminUrl);
      const url = `${changeUrl(rig.url, { username: role, password: role })}?options=-c%20app.tenant%3D${tenant}`;
      const log = recordingLog();
      const lookups = new Lookups(
        rig.client,
        closing(new PostgresLookupSource({ ...rig.config.postgres, url })),
        rig.config.lookups,
        { log },
      );
      return { lookups, log, read: async () => (await lookups.get(lookups.match('doc:1')))?.toString() };
    }
    return { ...rig, readerFor };
  }

  test("gets no other tenant's row, and leaves none behind", async () => {
    const { readerFor, read } = await readers(`tenant = current_setting('app.tenant')::int`);
    const [one, two] = [await readerFor(1), await readerFor(2)];
    expect([await two.read(), await one.read(), await read('doc:1'), await two.read()]).toEqual([
      undefined,
      'secret',
      'secret',
      undefined,
    ]);
    expect(two.log.lines).toContainEqual(
      expect.objectContaining({ reason: expect.stringMatching(/row security.*public.docs/) }),
    );
  });

  test('sees a change to a table that the policy reads', async () => {
    const { readerFor, sql } = await readers('tenant in (table members)');
    const { read } = await readerFor(1);
    expect(await read()).toBe('secret');
    await sql('delete from members');
    expect(await read()).toBeUndefined();
  });

  test('shares the cache if its policy shows every row', async () => {
    const { readerFor, read } = await readers('true');
    await read('doc:1');
    const other = await readerFor(1);
    expect([await other.read(), other.lookups.counts.get('doc:{id}').hits]).toEqual(['secret', 1]);
  });

  test('stops sharing it when that policy is redefined', async () => {
    const { readerFor, sql } = await readers('true');
    const { read, lookups } = await readerFor(1);
    expect(await read()).toBe('secret');
    await sql('alter policy visible on docs using (id > 1)');
    await doubtsOf(lookups);
    expect(await read()).toBeUndefined();
  });
});
