// Compares the targets that `refresh` calls for with those that the database has.
import type { Source } from '../../../src/refresh/targets.js';
import type { Queryable } from '../connection/session.js';
import { type CatalogueEntry, ofKind } from '../formats/catalogue.js';
import { literal } from '../formats/literals.js';
import { refreshKeyStart, sourceDefinition, sourceIn } from '../formats/refresh-keys.js';
import type { CatalogueEdit } from './catalogue-steps.js';
import type { Step } from './step.js';

interface InstalledTarget {
  id: string;
  node: string;
  maxObjects: number;
}

/** `ownsOldTargets` is for those of an earlier release, which the catalogue lacks. */
export async function planTargets(
  db: Queryable,
  edit: CatalogueEdit,
  ownsOldTargets: boolean,
): Promise<{ additions: Step[]; removals: Step[] }> {
  const targetsIn = (entries: CatalogueEntry[]) =>
    new Map(ofKind(entries, 'refresh').map(({ written }) => [written.target, written]));
  const [targets, removed] = [targetsIn(edit.entries), targetsIn(edit.removed)];
  const hasTable = (await db.query(`select where to_regclass('mcd.refresh_targets') is not null`)).length > 0;
  const installed = hasTable
    ? await db.query<InstalledTarget>(
        'select id, node, max_objects as "maxObjects" from mcd.refresh_targets order by id',
      )
    : [];
  const additions = [...targets.values()]
    .filter(
      ({ target, maxObjects }) =>
        !installed.some((known) => known.id === target && known.maxObjects === maxObjects),
    )
    .map(({ target, source, node, command, maxObjects }) => ({
      reason: `${command} on ${node} is not recorded`,
      done: { what: 'set up refreshes', name: node },
      sql: `select mcd.add_refresh_target(${[target, source.id, node].map(literal).join(', ')}, ${maxObjects});`,
    }));
  const removals = installed
    .filter(({ id }) => !targets.has(id) && (ownsOldTargets || removed.has(id)))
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
