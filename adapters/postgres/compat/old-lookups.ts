// Release 0b43e4d compiles each lookup with `watch: auto` into the triggers that queue keys, and keeps its plan in mcd.seals.
import { lookupId } from '../../../src/formats/stored-names.js';
import { AUDIT_LIFE_MS } from '../../../src/trust/audit.js';
import type { Queryable } from '../connection/session.js';
import { textArray } from '../formats/literals.js';
import { RETIRE } from '../formats/rules.js';

/** Only the functions that have such lookups in them use these settings. */
const MARK = 'mcd.queued_';

/** The tables that have such triggers. They come back whenever a process of that release installs. */
export async function tablesWithOldLookups(db: Queryable): Promise<string[]> {
  const tables = await db.query<{ name: string }>(
    `select distinct (pg_identify_object('pg_class'::regclass, tgrelid, 0)).identity as name
     from pg_trigger join pg_proc p on p.oid = tgfoid where pronamespace = 'mcd'::regnamespace and strpos(prosrc, $1) > 0`,
    [MARK],
  );
  return tables.map(({ name }) => name);
}

/** Before one of `functions` is replaced or dropped, the readers of that release must have turned to PostgreSQL. */
export async function planEndOfOldLookups(db: Queryable, functions: { body: string }[]) {
  if (!functions.some(({ body }) => body.includes(MARK))) return [];
  const lookups = await db.query<{ pattern: string }>(
    'select patterns[1] as pattern from mcd.seals where plan is not null',
  );
  if (lookups.length === 0) return [];
  const retiring = textArray(lookups.map(({ pattern }) => RETIRE + lookupId(pattern)));
  return [
    {
      reason: 'lookups with watch: auto were installed by an earlier release',
      done: { what: 'took over the lookups of an earlier release' },
      sql: `delete from mcd.sealed_facts where subject in (select subject from mcd.seals where plan is not null);
update mcd.seals set plan = null where plan is not null;
insert into mcd.outbox (key) select convert_to(key, 'UTF8') from unnest(${retiring}) key;`,
      transaction: 'old lookups',
      pauseMs: AUDIT_LIFE_MS,
    },
  ];
}
