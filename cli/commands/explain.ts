import type { Command } from 'commander';
import {
  DEAD_PREFIX_REMEDY,
  describeDeadPrefixes,
  type Explanation,
  explainLookups,
} from '../../bridge/explain/explain.js';
import type { TableExplanation } from '../../bridge/explain/tables.js';
import { describeQuery, type QueryStats, readReports } from '../../bridge/pool-reports.js';
import { SetupError } from '../../src/common/errors.js';
import { configOf, withServices } from '../globals.js';
import { report } from '../output.js';

const CLEARS: Record<TableExplanation['clears'], string> = {
  key: 'clears by key',
  alike: 'clears the keys that are alike',
  part: 'clears the keys that share part of the key',
  prefixes: 'clears the numbers under the prefix',
  lookup: 'clears the whole lookup',
  unproven: 'MAY CLEAR NOTHING',
};

export function addExplainCommand(program: Command): void {
  program
    .command('explain')
    .description('show what each lookup depends on, what a change clears, and the indexes that it lacks')
    .action(async (_options: object, command: Command) => {
      const config = await configOf(command);
      if (config.lookups.length === 0 && !config.pool)
        throw new SetupError('the config has no lookups to explain');
      const lookups = await explainLookups(config);
      const queries = config.pool && (await withServices(command, readReports));
      const accepted = lookups.every(({ refusal }) => refusal === null);
      const parts = [...lookups.map(format), ...(queries ? [formatPool(queries)] : [])];
      report(command, { accepted, lookups, queries }, parts.join('\n\n'), accepted);
    });
}

function format({ key, watch, refusal, tables, missingIndexes, notes, deadPrefixes }: Explanation): string {
  const lines = [
    ...(refusal ? [`REFUSED: ${refusal}`] : []),
    ...tables.flatMap(({ table, columns, clears, why, joins }) => [
      `${table} (${columns ? columns.join(', ') || 'no columns' : 'any column'})`,
      `  ${CLEARS[clears]}: ${why}`,
      ...joins.map((join) => `  through ${join}`),
    ]),
    ...(deadPrefixes ? [`WARNING: ${describeDeadPrefixes(deadPrefixes)}; ${DEAD_PREFIX_REMEDY}`] : []),
    ...notes.map((note) => `note: ${note}`),
    ...missingIndexes.flatMap(({ why, sql }) => [`missing index: ${why}`, `  ${sql}`]),
  ];
  const shown = lines.length > 0 ? lines : ['it reads no table'];
  return [`${key}  (watch: ${watch})`, ...shown.map((line) => `  ${line}`)].join('\n');
}

function formatPool(queries: QueryStats[]): string {
  const lines = queries.flatMap((stats) => [`  ${stats.query}`, `    ${describeQuery(stats)}`]);
  return [
    'bridge.pool',
    ...(lines.length > 0 ? lines : ['  no program has used it in the last ten minutes']),
  ].join('\n');
}
