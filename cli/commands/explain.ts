import type { Command } from 'commander';
import {
  DEAD_PREFIX_REMEDY,
  describeDeadPrefixes,
  type Explanation,
  explainLookups,
} from '../../bridge/explain/explain.js';
import type { TableExplanation } from '../../bridge/explain/tables.js';
import { SetupError } from '../../src/common/errors.js';
import { configOf } from '../globals.js';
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
      if (config.lookups.length === 0) throw new SetupError('the config has no lookups to explain');
      const lookups = await explainLookups(config);
      const accepted = lookups.every(({ refusal }) => refusal === null);
      report(command, { accepted, lookups }, lookups.map(format).join('\n\n'), accepted);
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
