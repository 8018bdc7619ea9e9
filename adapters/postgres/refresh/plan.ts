// Compares the targets that `refresh` calls for with those that the database has.
import type { Target } from '../../../src/refresh/targets.js';
import type { Queryable } from '../connect.js';
import { literal } from '../seals/steps.js';
import type { Step } from '../step.js';

interface InstalledTarget {
  id: string;
  node: string;
  maxObjects: number;
}

/** Additions come first, so that a corrected target takes on the work of the one that it replaces. */
export async function planTargets(db: Queryable, targets: Target[]): Promise<Step[]> {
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
      sql: `select mcd.add_refresh_target(${[id, source.id, node.name].map(literal).join(', ')}, ${maxObjects});`,
    }));
  const removals = installed
    .filter((known) => !targets.some(({ id }) => id === known.id))
    .map(({ id, node }) => ({
      reason: `a refresh of ${node} is no longer in the config`,
      sql: `delete from mcd.refresh_targets where id = ${literal(id)};
delete from mcd.refresh_nodes where node not in (select node from mcd.refresh_targets) and free_at < now();`,
    }));
  return [...additions, ...removals];
}
