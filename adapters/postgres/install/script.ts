// A migration tool may run a script later than it was made, or on another copy of the database.
import type { PostgresConfig } from '../../../src/config/schema.js';
import { type CatalogueEntry, ofKind } from '../formats/catalogue.js';
import { textArray } from '../formats/literals.js';
import { rowsSubject } from '../formats/seal-names.js';
import type { Step } from './step.js';
import { lockStatements } from './table-locks.js';

/**
 * A table's trigger functions compare the columns of the lookups that the plan saw, which are `before`. Where the
 * script finds other lookups, it leaves the tables in doubt, for the active invalidator or `install` to mend.
 */
export function guarded(steps: Step[], before: CatalogueEntry[], tables: string[]): Step[] {
  if (before.length === 0 || tables.length === 0) return steps;
  const seen = ofKind(before, 'lookup').filter((entry) =>
    entry.tables.some((table) => tables.includes(table)),
  );
  const ids = textArray(seen.map(({ id }) => id));
  const noting = `select set_config('mcd.script_fits', (ids @> ${ids} and ids <@ ${ids})::text, true) from (
  select array(select id from mcd.catalogue where entry ? 'auto' and entry -> 'tables' ?| ${textArray(tables)})) found (ids);`;
  const doubting = `update mcd.seals set broken = 'it was installed by a script that was made for other lookups'
  where subject = any (${textArray(tables.map(rowsSubject))}) and not current_setting('mcd.script_fits')::bool;`;
  return steps.map((step, at) => ({
    ...step,
    sql: `${at === 0 ? `${noting}\n` : ''}${step.sql}${at === steps.length - 1 ? `\n${doubting}` : ''}`,
  }));
}

/** The steps as a script for a migration tool. */
export function toScript(steps: Step[], { lockTimeoutMs }: PostgresConfig): string {
  if (steps.length === 0) return '-- Nothing to do.\n';
  const header = [
    '-- Run this in one transaction.',
    `set local lock_timeout = ${lockTimeoutMs};`,
    ...lockStatements(steps),
  ].join('\n');
  const blocks = steps
    .filter(({ sql }) => sql)
    .map(({ reason, sql, secret }) => {
      const comment = `-- ${reason.replace(/[\r\n]/g, ' ')}`;
      if (!secret) return `${comment}\n${sql.trim()}`;
      return `${comment}\n-- The secret is left out. Pass it as psql -v ${secret.name}=..., or put it in its place.\n${sql.replace(', $1,', `, :'${secret.name}',`)}`;
    });
  return `${[header, ...blocks].join('\n\n')}\n`;
}
