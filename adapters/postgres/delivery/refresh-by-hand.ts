// What an operator can do to the queue of refreshes, with `mcdbridge refresh`.
import type { Target } from '../../../src/refresh/targets.js';
import { type Queryable, queryRow } from '../connection/session.js';
import { EVERYTHING } from '../formats/refresh-keys.js';

const MAX_LISTED = 1000;

export interface Refused {
  target: string;
  /** The texts that name the object. None for everything. */
  texts: string[];
  reason: string;
  /** Whether its tries are used up. */
  held: boolean;
}

/** False once a commit has queued the row again. $2 has the targets that lack an `all`, and so cannot send it. */
const STILL_REFUSED = `(refusals > 0 or (refused and object = '${EVERYTHING}' and target = any ($2)))`;

const LIST = `
  select target, object, reason, due_at = 'infinity' as held from mcd.refreshes
  where target = any ($1) and refused order by queued_at, target, object limit ${MAX_LISTED}`;

// Rows are locked in the order that mcd.queue_refreshes uses, so the two cannot deadlock.
const DROP = `
  with dropped as (
    delete from mcd.refreshes where (target, object) in (
      select target, object from mcd.refreshes where target = any ($1) and ${STILL_REFUSED} order by 1, 2 for update)
    returning 1)
  select count(*)::int from dropped`;

const QUEUE = {
  refused: 'select mcd.retry_refreshes($1)',
  everything: `select mcd.queue_refreshes(array_agg(id), array_agg('${EVERYTHING}'::bytea)) from unnest($1::text[]) id`,
};

const NOW = 'select now()::text as at, max(version) as version from mcd.refreshes';

// A later commit changes a row's version, and a command that was already under way changes its queued_at.
const PROGRESS = `
  select count(*) filter (where not ${STILL_REFUSED})::int as unanswered,
         count(*) filter (where ${STILL_REFUSED})::int as refused
  from mcd.refreshes where target = any ($1) and (queued_at <= $3 or version <= $4)`;

/** Of the refreshes that were queued by a certain time, those that have not been obeyed. */
export interface Progress {
  unanswered: number;
  refused: number;
}

const idsOf = (targets: Target[]) => targets.map(({ id }) => id);
const parametersOf = (targets: Target[]) => [idsOf(targets), idsOf(targets.filter(({ all }) => !all))];

/** The oldest come first. */
export async function listRefused(db: Queryable, targets: Target[]): Promise<Refused[]> {
  const rows = await db.query<Omit<Refused, 'texts'> & { object: Buffer }>(LIST, [idsOf(targets)]);
  return rows.map(({ object, ...row }) => ({ ...row, texts: JSON.parse(String(object)) }));
}

/** Leaves those that have changed since they were refused. Resolves to the number dropped. */
export async function dropRefused(db: Queryable, targets: Target[]): Promise<number> {
  return (await queryRow<{ count: number }>(db, DROP, parametersOf(targets))).count;
}

/** Queues what was refused, or everything. Resolves to a function that tells how far the nodes have got. */
export async function queueAgain(
  db: Queryable,
  targets: Target[],
  which: 'refused' | 'everything',
): Promise<() => Promise<Progress>> {
  await db.query(QUEUE[which], [idsOf(targets)]);
  const { at, version } = await queryRow<{ at: string; version: string | null }>(db, NOW);
  return () => queryRow<Progress>(db, PROGRESS, [...parametersOf(targets), at, version]);
}
