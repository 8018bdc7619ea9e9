// Compares the targets that `refresh` calls for with those that the database has.
import type { Source, Target } from '../../../src/refresh/targets.js';
import type { Queryable } from '../connection/session.js';
import { literal } from '../formats/literals.js';
import { refreshKeyStart, sourceDefinition, sourceIn } from '../formats/refresh-keys.js';
import type { Step } from './step.js';

interface InstalledTarget {
  id: string;
  node: string;
  maxObjects: number;
}

export async function planTargets(
  db: Queryable,
  targets: Target[],
): Promise<{ additions: Step[]; removals: Step[] }> {
  const hasTable = (await db.query(`select where to_regclass('mcd.refresh_targets') is not null`)).length > 0;
  const installed = hasTable
    ? await db.query<InstalledTarget>(
        'select id, node, max_objects as "maxObjects" from mcd.refresh_targets order by id',
      )
    : [];
  const additions = targets
    .filter(
      ({ id, maxObjects }) => !installed.some((known) => known.id === id && known.maxObjects === maxObjects),
    )
    .map(({ id, source, node, command, maxObjects }) => ({
      reason: `${command[0]} on ${node.name} is not recorded`,
      done: { what: 'set up refreshes', name: node.name },
      sql: `select mcd.add_refresh_target(${[id, source.id, node.name].map(literal).join(', ')}, ${maxObjects});`,
    }));
  const removals = installed
    .filter((known) => !targets.some(({ id }) => id === known.id))
    .map(({ id, node }) => ({
      reason: `a refresh of ${node} is no longer in the config`,
      done: { what: 'removed refreshes', name: node },
      sql: `delete from mcd.refresh_targets where id = ${literal(id)};
delete from mcd.refresh_nodes where node not in (select node from mcd.refresh_targets) and free_at < now();`,
    }));
  return { additions, removals };
}

/** For a table whose sources are no longer those in its seal. What waits under an old one becomes a refresh of everything. */
export function carryingOver(sealed: string[], sources: Source[]): string[] {
  const gone = sealed
    .flatMap((definition) => sourceIn(definition) ?? [])
    .filter((id) => !sources.some((source) => source.id === id));
  const added = sources.filter(({ id }) => !sealed.includes(sourceDefinition(id)));
  if (added.length === 0) return [];
  return gone.map(
    (id) => `${refreshingAll(added)}
  where exists (select from mcd.refreshes join mcd.refresh_targets t on t.id = target where source = ${literal(id)})
     or exists (select from mcd.outbox where key like ${literal(`${refreshKeyStart(id)}%`)}::bytea);`,
  );
}

export function refreshingAll(sources: Source[]): string {
  return `select mcd.refresh_all(array[${sources.map(({ id }) => literal(id)).join(', ')}])`;
}
